//! What a call goes through on either port: shedding, its deadline, timing and tracing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{HeaderMap, StatusCode};
use tokio::time::Instant;
use tonic::Code;

use super::{Health, ReplyOptions};
use crate::{
    limiter::{Decision, FailureMode, Limiter, Purpose},
    model::{Descriptor, Error, Request, request::MAX_REQUEST_BYTES},
    telemetry::{
        SeriesTable, throttled,
        traces::{Span, Tracer},
    },
};

const DESCRIPTORS_PER_PLACE: usize = 64;
const BYTES_PER_PLACE: usize = 16 << 10;

/// How long before the caller's timeout the failure mode decides. Of Envoy's 20 ms, it leaves 7 for
/// the way here, a late timer and the way back.
fn margin(timeout: Duration) -> Duration {
    (timeout / 4)
        .clamp(Duration::from_millis(7), Duration::from_millis(100))
        .min(timeout / 2)
}

/// Why a call got no decision.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Undecided(#[from] Error),
    #[error("the request is larger than the size limit of {MAX_REQUEST_BYTES} bytes (4 MiB)")]
    TooLarge,
    #[error("the server is overloaded: {0}")]
    Shed(&'static str),
    #[error("the request did not arrive in time")]
    Expired,
    #[error("{0}")]
    Unsupported(&'static str),
}

impl Failure {
    pub fn malformed(cause: impl std::fmt::Display) -> Self {
        Error::BadRequest(format!("the request is malformed: {cause}")).into()
    }

    pub fn shed(cause: &'static str) -> Self {
        metrics::counter!("headgate_shed_calls_total").increment(1);
        throttled!(warn, "calls are being shed: {cause}");
        Self::Shed(cause)
    }

    pub fn codes(&self) -> (Code, StatusCode) {
        match self {
            Self::Undecided(Error::BadRequest(_)) => {
                (Code::InvalidArgument, StatusCode::BAD_REQUEST)
            }
            Self::Undecided(Error::NoRules | Error::Store(_)) => {
                (Code::Unavailable, StatusCode::SERVICE_UNAVAILABLE)
            }
            Self::TooLarge => (Code::ResourceExhausted, StatusCode::PAYLOAD_TOO_LARGE),
            Self::Shed(_) => (Code::ResourceExhausted, StatusCode::SERVICE_UNAVAILABLE),
            Self::Expired => (Code::DeadlineExceeded, StatusCode::REQUEST_TIMEOUT),
            Self::Unsupported(_) => (Code::Unimplemented, StatusCode::UNSUPPORTED_MEDIA_TYPE),
        }
    }
}

pub(crate) struct Service {
    pub limiter: Arc<Limiter>,
    pub health: Health,
    pub replies: ReplyOptions,
    pub tracer: Option<Tracer>,
    /// The longest that a call waits for the store.
    pub store_timeout: Option<Duration>,
    pub in_flight: Arc<InFlight>,
}

/// What is known of a call of ShouldRateLimit once its headers have arrived.
pub(super) struct Arrival {
    pub started: Instant,
    /// How long the caller waits.
    pub timeout: Option<Duration>,
    span: Option<Box<Span>>,
}

impl Service {
    /// Sets the gauges that would cost a call too much to keep current.
    pub(super) fn sample_gauges(&self) {
        let down = self.health.nodes().filter(|node| !node.is_working());
        let rule_stats = self.limiter.stats.rules.as_ref();
        let series = rule_stats.map_or(0, SeriesTable::capped_len);
        metrics::gauge!("headgate_store_nodes_down").set(down.count() as f64);
        metrics::gauge!("headgate_store_up").set(u8::from(self.health.is_store_up()));
        metrics::gauge!("headgate_calls_in_flight").set(self.in_flight.calls() as f64);
        metrics::gauge!("headgate_stats_series").set(series as f64);
    }

    pub(super) fn begin(&self, headers: &HeaderMap, timeout: Option<Duration>) -> Arrival {
        Arrival {
            started: Instant::now(),
            timeout,
            span: self.tracer.as_ref().and_then(|tracer| tracer.span(headers)),
        }
    }

    pub(super) async fn decide(
        &self,
        request: Result<Request, Failure>,
        mut arrival: Arrival,
    ) -> Result<Decision, Failure> {
        let decided = match request {
            Ok(request) => self.decide_within_bounds(&request, &mut arrival).await,
            Err(failure) => Err(failure),
        };
        let stats = &self.limiter.stats;
        stats.should_rate_limit.record(arrival.started.elapsed());
        if let Err(failure) = &decided {
            stats.failed_calls.add(1);
            if matches!(failure, Failure::Shed(_)) {
                stats.shed_calls.add(1);
            }
        }
        if let Some(span) = &mut arrival.span {
            match &decided {
                Ok(decision) if decision.over_limit => span.set("ratelimit.code", "OVER_LIMIT"),
                Ok(_) => span.set("ratelimit.code", "OK"),
                Err(failure) => span.fail(failure.to_string()),
            }
        }
        decided
    }

    async fn decide_within_bounds(
        &self,
        request: &Request,
        arrival: &mut Arrival,
    ) -> Result<Decision, Failure> {
        if let Some(span) = &mut arrival.span {
            span.set("ratelimit.domain", &request.domain);
        }
        let limiter = &self.limiter;
        let (active, plan) = limiter.plan(request, Purpose::Decide)?;
        let Some(admitted) = self.in_flight.admit(request) else {
            let shed = || Failure::shed("more calls are in flight than MAX_IN_FLIGHT allows");
            return limiter.shed(&active, plan).ok_or_else(shed);
        };
        let needs_no_store =
            limiter.failure_mode() != FailureMode::Error || limiter.is_banned(&plan);
        let deadline = self.deadline(arrival, needs_no_store);
        let decision = limiter.carry_out(&active, plan, deadline, admitted).await?;
        tracing::debug!(
            domain = request.domain,
            descriptors = request.descriptors.len(),
            over_limit = decision.over_limit,
            "decided"
        );
        Ok(decision)
    }

    /// A call that can be decided without the store is answered while its caller still waits.
    fn deadline(&self, arrival: &Arrival, needs_no_store: bool) -> Option<Instant> {
        let by_caller = arrival.timeout.map(|timeout| match needs_no_store {
            true => timeout - margin(timeout),
            false => timeout,
        });
        let timeout = by_caller.into_iter().chain(self.store_timeout).min()?;
        arrival.started.checked_add(timeout)
    }
}

/// The calls being decided or charged, up to `MAX_IN_FLIGHT`.
pub(crate) struct InFlight {
    most: usize,
    calls: AtomicUsize,
    /// A large request takes further places, so that the cap bounds memory too.
    further: AtomicUsize,
}

/// Gives its places up when dropped.
struct Admitted {
    among: Arc<InFlight>,
    further: usize,
}

impl InFlight {
    pub fn new(most: usize) -> Arc<Self> {
        Arc::new(Self {
            most,
            calls: 0.into(),
            further: 0.into(),
        })
    }

    fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    /// One free place admits a request of any size.
    fn admit(self: &Arc<Self>, request: &Request) -> Option<Admitted> {
        let bytes: usize = request.descriptors.iter().map(Descriptor::bytes).sum();
        let further =
            (request.descriptors.len() / DESCRIPTORS_PER_PLACE).max(bytes / BYTES_PER_PLACE);
        let calls_before = self.calls.fetch_add(1, Relaxed);
        let further_before = self.further.fetch_add(further, Relaxed);
        let admitted = Admitted {
            among: self.clone(),
            further,
        };
        (calls_before + further_before < self.most).then_some(admitted)
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.among.calls.fetch_sub(1, Relaxed);
        self.among.further.fetch_sub(self.further, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_request_takes_the_places_of_many_small_ones() {
        let request = |descriptors, length| {
            Request::new(
                "d",
                vec![Descriptor::new([("k", "v".repeat(length))]); descriptors],
            )
        };
        let in_flight = InFlight::new(5);
        for (request, fitting) in [
            (request(1, 1), 5),
            (request(64, 1), 3),
            (request(1, 100_000), 1),
        ] {
            let admitted: Vec<_> = (0..10).filter_map(|_| in_flight.admit(&request)).collect();
            assert_eq!((admitted.len(), in_flight.calls()), (fitting, fitting));
        }
    }
}
