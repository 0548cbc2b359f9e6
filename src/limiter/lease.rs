//! Leases for library users: a guard that releases them when it is dropped.

use super::{Decision, Limiter, finish::Takes, plan::unique_number};
use crate::model::{Error, LeaseId, Request};

/// A request's places in flight, and the hits that it has reserved. Dropping it frees them.
///
/// ```
/// use headgate::{Descriptor, Limiter, Request, Rules};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let limiter = Limiter::new(Rules::from_yaml(
///     "{domain: d, descriptors: [{key: user, lease_key: job, rate_limit: {in_flight: 1}}]}",
/// )?);
/// let request = Request::new("d", [Descriptor::new([("user", "alice")])]);
///
/// let first = limiter.lease(&request).await?;
/// assert!(!first.decision().is_over_limit());
/// assert!(limiter.lease(&request).await?.decision().is_over_limit());
/// drop(first);
/// assert!(!limiter.lease(&request).await?.decision().is_over_limit());
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping it frees what it holds"]
pub struct Lease {
    decision: Decision,
    takes: Takes,
}

impl Lease {
    /// The verdict. A refused request holds nothing.
    pub fn decision(&self) -> &Decision {
        &self.decision
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        std::mem::take(&mut self.takes).give_back();
    }
}

impl Limiter {
    /// Decides a request, and takes a lease on each of its rules that has a `lease_key`. Their
    /// descriptors need no entry to name it, and their hits are reserved, not counted.
    ///
    /// To count what the work has really cost, [`decide`](Self::decide) on that many hits before
    /// the lease is dropped.
    ///
    /// # Errors
    /// As for [`decide`](Self::decide).
    pub async fn lease(&self, request: &Request) -> Result<Lease, Error> {
        let mut request = request.clone();
        for descriptor in request.descriptors.iter_mut().filter(|it| !it.refund) {
            descriptor.lease = Some(LeaseId(unique_number()));
        }
        let mut decision = self.decide(&request).await?;
        let takes = std::mem::take(&mut decision.takes);
        Ok(Lease { decision, takes })
    }
}
