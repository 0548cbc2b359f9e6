//! Whether this replica should be sent calls.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::{
    limiter::{FailureMode, Limiter},
    store::health::Pool,
};

pub(crate) struct Health {
    pub limiter: Arc<Limiter>,
    pub pools: Vec<Arc<Pool>>,
    /// `REDIS_HEALTH_CHECK_ACTIVE_CONNECTION`.
    pub needs_a_working_store: bool,
    pub needs_rules: bool,
    pub needs_a_domain: bool,
    pub is_draining: AtomicBool,
}

impl Health {
    /// Why the replica is unhealthy, if it is.
    pub fn problem(&self) -> Option<&'static str> {
        let domains = self
            .limiter
            .active
            .load()
            .as_ref()
            .map(|active| active.rules.domain_names().len());
        // With a failure mode, a replica that has never reached its store still has answers.
        let needs_a_store = matches!(self.limiter.counting.failure_mode, FailureMode::Error);
        if self.is_draining.load(Relaxed) {
            Some("shutting down")
        } else if (self.needs_rules && domains.is_none())
            || (self.needs_a_domain && domains.unwrap_or(0) == 0)
        {
            Some("no rules are loaded")
        } else if needs_a_store && !self.pools.iter().all(|pool| pool.has_worked()) {
            Some("the store has not been reached yet")
        } else if self.needs_a_working_store && !self.pools.iter().all(|pool| pool.is_working()) {
            Some("the store is down")
        } else {
            None
        }
    }
}
