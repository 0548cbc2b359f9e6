//! Whether this replica should be sent calls.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::{
    admin::Registry,
    limiter::{FailureMode, Limiter},
    rules::Rules,
    store::health::{Needs, Pool},
};

const RULES_CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Health {
    pub limiter: Arc<Limiter>,
    pub pools: Vec<Arc<Pool>>,
    /// Only with an admin token.
    pub exceptions: Option<Arc<Registry>>,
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

    /// Keeps the store's probes testing what the rules in force need.
    pub fn follow_rules(&self) {
        let limiter = self.limiter.clone();
        let pools = self.pools.clone();
        let mut known_generation = None;
        let mut update = move || {
            if let Some(active) = limiter.active.load().as_ref()
                && known_generation != Some(active.generation)
            {
                known_generation = Some(active.generation);
                let needs = needs_of(&active.rules, limiter.options.stop_increment);
                for pool in &pools {
                    pool.set_needs(needs);
                }
            }
        };
        update();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(RULES_CHECK_INTERVAL).await;
                update();
            }
        });
    }
}

fn needs_of(rules: &Rules, stop_increment: bool) -> Needs {
    let mut needs = Needs::default();
    for policy in rules.limited().filter_map(|(_, node)| node.policy()) {
        needs.scripts |= !policy.is_plain();
        needs.reads |= policy.is_plain() && (stop_increment || policy.sync_interval.is_some());
    }
    needs
}
