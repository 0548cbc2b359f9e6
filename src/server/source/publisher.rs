//! Puts loaded rules in force, and remembers how the latest load went.

use std::{path::PathBuf, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use crate::{
    limiter::Limiter,
    model::SECOND,
    rules::{Diagnostic, File, LoadOptions, Overlay, RuleError, Rules},
    store::health::{Needs, Pool},
};

/// How many of one load's errors, and of its warnings, go to the log. The status page has the rest.
const MOST_LOGGED: usize = 100;
const MOST_MILLIS_FOR_OLD_CALLS: usize = 100;

/// What rules are made from. Each can be broken, and mended, without the other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    Source,
    Overlay,
}

#[derive(Clone, Default, Serialize)]
pub(crate) struct Reload {
    /// How many sets of rules have been in force.
    pub generation: u64,
    pub source: String,
    pub summary: String,
    /// In seconds since the Unix epoch.
    loaded_at: Option<u64>,
    attempted_at: Option<u64>,
    /// Those of both inputs.
    errors: Vec<Diagnostic>,
    #[serde(skip)]
    errors_by_input: [Vec<Diagnostic>; 2],
    warnings: Vec<Diagnostic>,
}

impl Reload {
    fn set_errors(&mut self, input: Input, errors: Vec<Diagnostic>) {
        self.errors_by_input[input as usize] = errors;
        self.errors = self.errors_by_input.concat();
        metrics::gauge!("headgate_rules_stale").set(u8::from(!self.errors.is_empty()));
    }
}

pub(crate) struct Publisher {
    limiter: Arc<Limiter>,
    /// Their probes test what the rules in force need.
    pools: Vec<Arc<Pool>>,
    pub(super) overlay_path: Option<PathBuf>,
    /// With the last good overlay. Held through a load, so that neither input undoes the other's.
    options: Mutex<LoadOptions>,
    reload: watch::Sender<Reload>,
}

impl Publisher {
    pub fn new(
        limiter: Arc<Limiter>,
        pools: &[Arc<Pool>],
        options: LoadOptions,
        source: String,
    ) -> Arc<Self> {
        let reload = watch::Sender::new(Reload {
            source,
            summary: "no rules yet".into(),
            ..Reload::default()
        });
        Arc::new(Self {
            limiter,
            pools: pools.to_vec(),
            overlay_path: options.overlay_path.clone(),
            options: Mutex::new(options),
            reload,
        })
    }

    pub fn latest(&self) -> Reload {
        self.reload.borrow().clone()
    }

    pub async fn first_rules(&self) {
        let mut reloads = self.reload.subscribe();
        reloads.wait_for(|reload| reload.generation > 0).await.ok();
    }

    /// Builds rules on a thread that may block. If that fails, the rules in force stay.
    pub(super) async fn load(
        self: &Arc<Self>,
        build: impl FnOnce(LoadOptions) -> Result<Rules, RuleError> + Send + 'static,
    ) -> Result<(), RuleError> {
        let publisher = self.clone();
        blocking(move || {
            let options = publisher.options.lock();
            let rules = build(options.clone())?;
            publisher.accept(Input::Source, rules);
            Ok(())
        })
        .await
    }

    /// Applies a new overlay to the rules in force, and to those that come later.
    pub(super) async fn load_overlay(self: &Arc<Self>, files: Vec<File>) -> Result<(), RuleError> {
        let publisher = self.clone();
        blocking(move || publisher.replace_overlay(Overlay::new(files)?)).await
    }

    fn replace_overlay(&self, overlay: Overlay) -> Result<(), RuleError> {
        let mut options = self.options.lock();
        let changed = LoadOptions {
            overlay: Some(Arc::new(overlay)),
            ..options.clone()
        };
        let active = self.limiter.active.load_full();
        match active.and_then(|active| active.rules.reloaded(changed.clone())) {
            Some(rules) => self.accept(Input::Overlay, rules?),
            None => {
                let mend = |reload: &mut Reload| reload.set_errors(Input::Overlay, Vec::new());
                self.reload.send_modify(mend);
            }
        }
        *options = changed;
        Ok(())
    }

    fn accept(&self, changed: Input, rules: Rules) {
        let old = self.limiter.active.load_full();
        // These come first, as only this one load can tell of them.
        let mut warnings = match &old {
            Some(old) => rules.counts_lost_since(&old.rules),
            None => Vec::new(),
        };
        warnings.extend_from_slice(&rules.warnings);
        for warning in warnings.iter().take(MOST_LOGGED) {
            tracing::warn!("{warning}");
        }
        let summary = rules.summary();
        let source = self.reload.borrow().source.clone();
        if rules.domain_names().len() == 0 {
            tracing::warn!("{source} has no domain or does not exist, so nothing is limited");
        }
        metrics::gauge!("headgate_rules").set(rules.limited().count() as f64);

        let needs = needs_of(&rules, self.limiter.options.stop_increment);
        self.pools.iter().for_each(|pool| pool.set_needs(needs));
        self.limiter.set_rules(rules);
        self.reload.send_modify(|reload| {
            reload.generation += 1;
            reload.summary.clone_from(&summary);
            reload.loaded_at = Some(self.now());
            reload.attempted_at = reload.loaded_at;
            reload.warnings = warnings;
            reload.set_errors(changed, Vec::new());
        });
        self.limiter.stats.config_load_success.add(1);
        match changed {
            Input::Source => tracing::info!("loaded {summary} from {source}"),
            Input::Overlay => tracing::info!("loaded {summary} from {source}, with a new overlay"),
        }

        // Freeing a large tree takes longer than Envoy waits, so no call may be the last to use it.
        for _ in 0..MOST_MILLIS_FOR_OLD_CALLS {
            if old.as_ref().is_some_and(|old| Arc::strong_count(old) > 1) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    /// Records a failed load. An input that keeps failing in one way is logged once.
    pub(super) fn refuse(&self, input: Input, error: &RuleError) {
        self.limiter.stats.config_load_error.add(1);
        self.reload.send_modify(|reload| {
            let is_news = reload.errors_by_input[input as usize] != error.errors;
            reload.attempted_at = Some(self.now());
            reload.set_errors(input, error.errors.clone());
            if is_news {
                log_failure(input, reload, error);
            }
        });
    }

    fn now(&self) -> u64 {
        self.limiter.clock.now() / SECOND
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

/// For a command that cannot go on without its rules.
pub(crate) fn not_loaded(mistakes: RuleError) -> anyhow::Error {
    anyhow::anyhow!("the rules did not load:\n{mistakes}")
}

fn log_failure(input: Input, reload: &Reload, error: &RuleError) {
    let source = &reload.source;
    match input {
        Input::Source if reload.generation == 0 => {
            tracing::error!("the rules from {source} did not load");
        }
        Input::Source => tracing::error!(
            "the rules from {source} did not load, so the previous ones stay in force"
        ),
        Input::Overlay => {
            tracing::error!(
                "the overlay did not load, so the last good one, if any, stays in force"
            );
        }
    }
    for mistake in error.errors.iter().take(MOST_LOGGED) {
        tracing::error!("{mistake}");
    }
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, RuleError> + Send + 'static,
) -> Result<T, RuleError> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| Err(RuleError::unreadable("rules", failure)))
}
