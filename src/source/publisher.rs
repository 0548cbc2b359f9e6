//! Puts loaded rules in force, and remembers how the latest load went.

use std::{sync::Arc, time::Duration};

use serde::Serialize;
use tokio::sync::watch;

use super::blocking;
use crate::{
    algorithm::SECOND,
    limiter::Limiter,
    rules::{Diagnostic, LoadOptions, RuleError, Rules},
};

/// How many of one load's errors, and of its warnings, go to the log. The status page has the rest.
const MOST_LOGGED: usize = 100;
const MOST_MILLIS_FOR_OLD_CALLS: usize = 100;

#[derive(Clone, Default, Serialize)]
pub(crate) struct Reload {
    /// How many sets of rules have been in force.
    pub generation: u64,
    pub source: String,
    pub summary: String,
    /// In seconds since the Unix epoch.
    loaded_at: Option<u64>,
    attempted_at: Option<u64>,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
}

pub(crate) struct Publisher {
    limiter: Arc<Limiter>,
    options: LoadOptions,
    reload: watch::Sender<Reload>,
}

impl Publisher {
    pub fn new(limiter: Arc<Limiter>, options: LoadOptions, source: String) -> Arc<Self> {
        let reload = watch::Sender::new(Reload {
            source,
            summary: "no rules yet".into(),
            ..Reload::default()
        });
        Arc::new(Self {
            limiter,
            options,
            reload,
        })
    }

    pub fn latest(&self) -> Reload {
        self.reload.borrow().clone()
    }

    pub async fn first_rules(&self) {
        self.reload
            .subscribe()
            .wait_for(|reload| reload.generation > 0)
            .await
            .ok();
    }

    /// Builds rules on a thread that may block. If that fails, the rules in force stay.
    pub(super) async fn load(
        self: &Arc<Self>,
        build: impl FnOnce(LoadOptions) -> Result<Rules, RuleError> + Send + 'static,
    ) -> Result<(), RuleError> {
        let publisher = self.clone();
        blocking(move || build(publisher.options).map(|rules| publisher.accept(rules))).await
    }

    fn accept(&self, rules: Rules) {
        let (summary, warnings) = (rules.summary(), rules.warnings.clone());
        let source = self.reload.borrow().source.clone();
        warnings
            .iter()
            .take(MOST_LOGGED)
            .for_each(|warning| tracing::warn!("{warning}"));
        if rules.domain_names().len() == 0 {
            tracing::warn!("{source} has no domain, so nothing is limited");
        }
        metrics::gauge!("headgate_rules").set(rules.limited().count() as f64);
        metrics::gauge!("headgate_rules_stale").set(0);

        let old = self.limiter.active.load_full();
        self.limiter.set_rules(rules);
        self.limiter.stats.config_load_success.add(1);
        let now = Some(self.limiter.clock.now() / SECOND);
        tracing::info!("loaded {summary} from {source}");
        self.reload.send_modify(|reload| {
            let generation = reload.generation + 1;
            *reload = Reload {
                generation,
                source,
                summary,
                loaded_at: now,
                attempted_at: now,
                errors: Vec::new(),
                warnings,
            };
        });

        // Freeing a large tree takes longer than Envoy waits, so the last call that uses it must not do that.
        for _ in 0..MOST_MILLIS_FOR_OLD_CALLS {
            if old.as_ref().is_some_and(|old| Arc::strong_count(old) > 1) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Records a failed load. A source that keeps failing in one way is logged once.
    pub(super) fn refuse(&self, error: &RuleError) {
        self.limiter.stats.config_load_error.add(1);
        metrics::gauge!("headgate_rules_stale").set(1);
        self.reload.send_modify(|reload| {
            if reload.errors != error.errors {
                let kept = if reload.generation == 0 {
                    ""
                } else {
                    ", so the previous ones stay in force"
                };
                tracing::error!("the rules from {} did not load{kept}", reload.source);
                error
                    .errors
                    .iter()
                    .take(MOST_LOGGED)
                    .for_each(|mistake| tracing::error!("{mistake}"));
            }
            reload.attempted_at = Some(self.limiter.clock.now() / SECOND);
            reload.errors.clone_from(&error.errors);
        });
    }
}
