//! Whether this replica should be sent calls.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::{
    admin::Follower,
    limiter::{FailureMode, Limiter},
    store::health::{NodeHealth, Pool},
};

pub(crate) struct Health {
    pub limiter: Arc<Limiter>,
    pub pools: Vec<Arc<Pool>>,
    pub exceptions: Option<Arc<Follower>>,
    /// `REDIS_HEALTH_CHECK_ACTIVE_CONNECTION`.
    pub needs_a_working_store: bool,
    pub needs_rules: bool,
    pub needs_a_domain: bool,
    pub is_draining: AtomicBool,
}

impl Health {
    /// Why the replica is unhealthy, if it is.
    pub fn problem(&self) -> Option<String> {
        if self.is_draining.load(Relaxed) {
            return Some("shutting down".into());
        }
        if self.lacks_rules() {
            return Some("no rules are loaded".into());
        }
        // With a failure mode, a replica that has tried its store in vain still has answers.
        let needs_a_store = self.limiter.failure_mode() == FailureMode::Error;
        let store_problem = self.pools.iter().find_map(|pool| {
            let reason = if !pool.has_worked() && (needs_a_store || pool.is_connecting()) {
                "the store has not been reached yet"
            } else if self.needs_a_working_store && !pool.is_working() {
                "the store is down"
            } else {
                return None;
            };
            Some(match pool.problem() {
                Some(cause) => format!("{reason}: {cause}"),
                None => reason.into(),
            })
        });
        let awaited = self.exceptions.as_ref().filter(|it| it.is_awaited());
        store_problem.or_else(|| awaited.map(|_| "the exceptions have not been read yet".into()))
    }

    fn lacks_rules(&self) -> bool {
        match self.limiter.active.load().as_ref() {
            None => self.needs_rules || self.needs_a_domain,
            Some(active) => self.needs_a_domain && active.rules.domain_names().len() == 0,
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = Arc<NodeHealth>> {
        self.pools.iter().flat_map(|pool| pool.nodes())
    }

    /// Whether every node takes commands. A pool has no node until it has found one.
    pub fn is_store_up(&self) -> bool {
        self.pools.iter().all(|pool| pool.is_working())
            && self.nodes().all(|node| node.is_working())
    }
}
