//! Puts loaded rules in force, and remembers how the latest load went.

use std::{
    collections::BTreeSet,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use super::content::Content;
use crate::{
    limiter::{Active, Limiter},
    model::SECOND,
    rules::{File, LoadOptions, Overlay, RuleError, Rules, Written},
    store::health::{Needs, Pool},
    yaml::Diagnostic,
};

/// How many of one load's errors, and of its warnings, go to the log. The status page has the rest.
const MOST_LOGGED: usize = 100;
const WAIT_FOR_OLD_CALLS: Duration = Duration::from_millis(100);
/// Longer than a call waits for a store that does not answer.
const WAIT_FOR_OLD_CALLS_IN_CLEAR: Duration = Duration::from_secs(5);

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
    pub loaded_at: Option<u64>,
    attempted_at: Option<u64>,
    /// Those of both inputs.
    errors: Vec<Diagnostic>,
    #[serde(skip)]
    errors_by_input: [Vec<Diagnostic>; 2],
    warnings: Vec<Diagnostic>,
}

impl Reload {
    /// Whether the source has sent newer rules, which did not load.
    pub fn is_stale(&self) -> bool {
        !self.errors_by_input[Input::Source as usize].is_empty()
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    fn set_errors(&mut self, input: Input, errors: Vec<Diagnostic>) {
        self.errors_by_input[input as usize] = errors;
        self.errors = self.errors_by_input.concat();
        metrics::gauge!("headgate_rules_stale").set(u8::from(!self.errors.is_empty()));
    }
}

/// What the rules in force were made from.
struct Inputs {
    content: Option<Content>,
    /// With the last good overlay.
    options: LoadOptions,
}

pub(crate) struct Publisher {
    limiter: Arc<Limiter>,
    /// Their probes test what the rules in force need.
    pools: Vec<Arc<Pool>>,
    pub(super) overlay_path: Option<PathBuf>,
    /// Held through a load, so that neither input undoes the other's.
    inputs: Mutex<Inputs>,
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
            inputs: Mutex::new(Inputs {
                content: None,
                options,
            }),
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
    pub(super) async fn load(self: &Arc<Self>, content: Content) -> Result<(), RuleError> {
        let publisher = self.clone();
        blocking(move || publisher.replace_content(content)).await
    }

    /// Applies a new overlay to the rules in force, and to those that come later.
    pub(super) async fn load_overlay(self: &Arc<Self>, files: Vec<File>) -> Result<(), RuleError> {
        let publisher = self.clone();
        blocking(move || publisher.replace_overlay(files)).await
    }

    /// The rules in force, as their source states them. It takes as long as a load.
    pub fn written(&self) -> Option<Written> {
        let inputs = self.inputs.lock();
        let draft = inputs.content.as_ref()?.draft(&inputs.options);
        Some(Written::of(draft, &inputs.options))
    }

    fn replace_content(&self, content: Content) -> Result<(), RuleError> {
        let mut inputs = self.inputs.lock();
        if inputs
            .content
            .as_ref()
            .is_some_and(|it| content.repeats(it))
        {
            self.mend(Input::Source);
            return Ok(());
        }
        let rules = Rules::from_draft(content.draft(&inputs.options), &inputs.options)?;
        inputs.options.had_secrets = rules.has_secrets();
        self.accept(
            Input::Source,
            rules,
            matches!(content, Content::Snapshot(_)),
        );
        inputs.content = Some(content);
        Ok(())
    }

    fn replace_overlay(&self, files: Vec<File>) -> Result<(), RuleError> {
        let mut inputs = self.inputs.lock();
        let overlay = Overlay::new(files, inputs.options.had_secrets)?;
        let mut changed = LoadOptions {
            overlay: Some(Arc::new(overlay)),
            ..inputs.options.clone()
        };
        match &inputs.content {
            Some(content) => {
                let rules = Rules::from_draft(content.draft(&changed), &changed)?;
                changed.had_secrets = rules.has_secrets();
                self.accept(Input::Overlay, rules, false);
            }
            None => self.mend(Input::Overlay),
        }
        inputs.options = changed;
        Ok(())
    }

    fn mend(&self, input: Input) {
        self.reload
            .send_modify(|reload| reload.set_errors(input, Vec::new()));
    }

    /// Envoy Gateway sends an empty snapshot until a policy has a limit, so that `may_start_empty`.
    fn accept(&self, changed: Input, rules: Rules, may_start_empty: bool) {
        let old = self.limiter.active.load_full();
        // These come first, as only this one load can tell of them.
        let mut warnings = match &old {
            Some(old) => rules.counts_lost_since(&old.rules),
            None => Vec::new(),
        };
        warnings.extend_from_slice(&rules.warnings);
        for line in lines_to_log(&warnings) {
            tracing::warn!("{line}");
        }
        let new_secrets = old.as_ref().map(|old| rules.secrets_since(&old.rules));
        let summary = rules.summary();
        let source = self.reload.borrow().source.clone();
        if rules.domain_names().len() == 0 && !(may_start_empty && old.is_none()) {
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

        if let Some((old, new_secrets)) = old.zip(new_secrets) {
            self.retire(old, &new_secrets);
        }
    }

    /// Waits for the calls that began under the old rules. Freeing a large tree takes longer than
    /// Envoy waits, so none may be the last to use it. And they still name stats in clear.
    fn retire(&self, old: Arc<Active>, new_secrets: &BTreeSet<String>) {
        let patience = match new_secrets.is_empty() {
            true => WAIT_FOR_OLD_CALLS,
            false => WAIT_FOR_OLD_CALLS_IN_CLEAR,
        };
        let started = Instant::now();
        while Arc::strong_count(&old) > 1 && started.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(1));
        }
        drop(old);
        if let Some(table) = self
            .limiter
            .stats
            .rules
            .as_ref()
            .filter(|_| !new_secrets.is_empty())
        {
            table.forget_values_of(new_secrets);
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
    for line in lines_to_log(&error.errors) {
        tracing::error!("{line}");
    }
}

fn lines_to_log(diagnostics: &[Diagnostic]) -> impl Iterator<Item = String> {
    let left_out = diagnostics
        .len()
        .checked_sub(MOST_LOGGED)
        .filter(|it| *it > 0);
    let last = left_out.map(|count| format!("and {count} more, which the status page lists"));
    let first = diagnostics.iter().take(MOST_LOGGED);
    first.map(ToString::to_string).chain(last)
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, RuleError> + Send + 'static,
) -> Result<T, RuleError> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| Err(RuleError::unreadable("rules", failure)))
}
