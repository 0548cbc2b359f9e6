//! Finds a client's peaks, by counting its hits under limits that admit them all.
//!
//! Until a limit first refuses a client, it counts just as these do. So it refuses that client if
//! and only if its size is below the peak.

use smallvec::SmallVec;

use crate::{
    algorithm::{Algorithm, Commit, Counter, Limit, Op, Policy},
    model::Micros,
};

/// For `gcra` the rate stays, and the burst is the size.
pub(super) fn unbounded(policy: &Policy) -> Policy {
    policy.with_limits(policy.limits.iter().map(|limit| {
        let mut limit = Limit {
            blocks: None,
            ..limit.clone()
        };
        match &mut limit.algorithm {
            Algorithm::Gcra { burst } => *burst = Limit::MAX_REQUESTS,
            _ => limit.requests = Limit::MAX_REQUESTS,
        }
        limit
    }))
}

/// One operation, as the other rules of its request leave it.
#[derive(Clone, Copy)]
pub(super) struct Hit {
    pub op: Op,
    pub commit: Commit,
    /// Whether a lack of room would refuse its request.
    pub is_judged: bool,
}

#[derive(Default)]
pub(super) struct Peaks {
    /// One for each limit of the rule.
    pub sizes: SmallVec<[u64; 2]>,
    counter: Counter,
}

impl Peaks {
    /// `rule` has all the rule's limits, and `counting` those that are not replaced. Both are
    /// unbounded.
    pub fn count(&mut self, rule: &Policy, counting: &Policy, hit: Hit, time: Micros) {
        self.sizes.resize(rule.limits.len(), 0);
        let answer = self.counter.apply(counting, hit.op, hit.commit, time);
        if !hit.is_judged {
            return;
        }
        for (limit, reading) in counting.limits.iter().zip(&answer.readings) {
            let index = rule
                .limits
                .iter()
                .position(|it| it.shape() == limit.shape());
            if let Some((index, asked)) = index.zip(limit.asked(hit.op)) {
                self.sizes[index] = self.sizes[index].max(reading.used + asked);
            }
        }
    }
}
