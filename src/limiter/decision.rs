//! What a caller is told.

use std::time::Duration;

use serde_json::{Map, Value};

use super::finish::Takes;
use crate::{
    algorithm::Limit,
    model::{Micros, SECOND, Unit},
};

/// The verdict on a request.
///
/// ```
/// use headgate::{Descriptor, Limiter, Request, Rules, Unit};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let rules = "
/// domain: shop
/// descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 10, algorithm: gcra}}]";
/// let limiter = Limiter::new(Rules::from_yaml(rules)?);
/// let request = Request::new("shop", [Descriptor::new([("user", "alice")]).hits(6)]);
///
/// let admitted = limiter.decide(&request).await?;
/// let status = &admitted.statuses()[0];
/// assert_eq!(status.limit(), Some((10, Unit::Day, 1)));
/// assert_eq!(status.granted(), 6);
/// assert_eq!(status.remaining(), Some(4));
///
/// let refused = limiter.decide(&request).await?;
/// let status = &refused.statuses()[0];
/// assert!(refused.is_over_limit());
/// assert!(status.retry_after() < status.reset_after());
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Decision {
    pub(crate) over_limit: bool,
    pub(crate) statuses: Vec<Status>,
    /// The status that the rate-limit headers report.
    pub(crate) headline: Option<usize>,
    /// Only where the settings ask for it.
    pub(crate) advertised: Option<Box<[Advertised]>>,
    pub(crate) metadata: Option<Map<String, Value>>,
    pub(crate) takes: Takes,
}

impl Decision {
    /// Whether the request is to be refused.
    pub fn is_over_limit(&self) -> bool {
        self.over_limit
    }

    /// One status for each descriptor, in order.
    pub fn statuses(&self) -> &[Status] {
        &self.statuses
    }

    /// For a refused request, how long until it would pass, rounded up to a second.
    pub fn retry_after(&self) -> Option<Duration> {
        let seconds = || wait_of(&self.statuses).div_ceil(SECOND);
        self.over_limit.then(|| Duration::from_secs(seconds()))
    }

    /// The same wait, to the microsecond.
    pub fn exact_retry_after(&self) -> Option<Duration> {
        let wait = || Duration::from_micros(wait_of(&self.statuses));
        self.over_limit.then(wait)
    }
}

/// The verdict on one descriptor. [`Decision`] has the example.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    pub(crate) over_limit: bool,
    /// As `over_limit`, but for a shadow rule too.
    pub(crate) lacks_room: bool,
    pub(crate) quota: bool,
    pub(crate) limit: Option<Limit>,
    pub(crate) remaining: u64,
    pub(crate) reset_seconds: u64,
    /// The time until it would not refuse the same request, even if it has not refused this one.
    pub(crate) retry: Micros,
    /// The time until all its limits are whole.
    pub(crate) whole: Micros,
    pub(crate) granted: u64,
}

impl Status {
    /// Whether the descriptor's rule refuses. A shadow rule never does.
    pub fn is_over_limit(&self) -> bool {
        self.over_limit
    }

    /// The hits allowed in a window, and that window's unit and its number of units.
    /// `None` without a limit, and for `in_flight`, which has no window.
    pub fn limit(&self) -> Option<(u64, Unit, u32)> {
        let limit = self.limit.as_ref().filter(|limit| !limit.is_in_flight())?;
        Some((limit.requests, limit.unit, limit.multiplier))
    }

    /// The hits that would still be admitted now, or 0 after a refusal. `None` without a limit.
    pub fn remaining(&self) -> Option<u64> {
        self.limit.as_ref().map(|_| self.remaining)
    }

    /// In whole seconds: the end of a fixed window; otherwise the wait until a refused request
    /// would pass, or until an admitted one's allowance is whole again. `None` without a limit.
    pub fn reset(&self) -> Option<Duration> {
        let reset = Duration::from_secs(self.reset_seconds);
        self.limit.as_ref().map(|_| reset)
    }

    /// For a refusal, how long until this descriptor would pass, to the microsecond.
    pub fn retry_after(&self) -> Option<Duration> {
        self.over_limit.then(|| Duration::from_micros(self.retry))
    }

    /// How long until the allowance is whole again, to the microsecond, be this a refusal or not.
    /// `None` without a limit.
    pub fn reset_after(&self) -> Option<Duration> {
        self.limit
            .as_ref()
            .map(|_| Duration::from_micros(self.whole))
    }

    /// The hits that this descriptor was allowed: all that it asked for, none after a refusal, or
    /// what there was room for under [`Descriptor::up_to`](crate::Descriptor::up_to).
    pub fn granted(&self) -> u64 {
        self.granted
    }

    pub(super) fn unlimited() -> Self {
        Self {
            remaining: u64::MAX,
            ..Self::default()
        }
    }
}

/// A limit as its client is told of it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Advertised {
    /// Printable ASCII, and unique in its list.
    pub name: String,
    pub size: u64,
    /// In seconds. `None` for a limit in flight.
    pub window: Option<u64>,
    /// `None` if the store has failed it.
    pub count: Option<Left>,
    /// It is a cause of the request's refusal.
    pub is_violated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Left {
    pub remaining: u64,
    /// The wait of a refusal, or else the time until the allowance is whole.
    pub seconds: u64,
}

/// The time until a request would pass. Every ordinary rule must have room, and one quota.
pub(super) fn wait_of(statuses: &[Status]) -> Micros {
    let retries = |quota: bool| {
        let statuses = statuses.iter().filter(move |status| status.quota == quota);
        statuses.map(|status| status.retry)
    };
    let ordinary = retries(false).max().unwrap_or(0);
    ordinary.max(retries(true).min().unwrap_or(0))
}

/// The refusing ordinary rule with the longest wait, and the last among equals. Else the first
/// with the least left.
pub(super) fn headline(statuses: &[Status]) -> Option<usize> {
    let limited = || {
        let statuses = statuses.iter().enumerate();
        statuses.filter(|(_, status)| status.limit.is_some())
    };
    let refusing = limited().filter(|(_, status)| status.over_limit && !status.quota);
    let longest = refusing.max_by_key(|(_, status)| status.reset_seconds);
    let chosen = longest.or_else(|| limited().min_by_key(|(_, status)| status.remaining));
    chosen.map(|(index, _)| index)
}
