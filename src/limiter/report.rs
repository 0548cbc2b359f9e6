//! Records a verdict: in the stats, the refusal log, and the lists that operators ask for.

use super::{
    active::Active,
    answers::{Answers, Given},
    frequent::Frequent,
    matching::Match,
    refusal_log::RefusalLog,
    rule_stats::{self, Namer, RuleTotals},
    trial_report::TrialReporter,
    unmatched::Unmatched,
    verdict::{Limited, Verdict},
};
use crate::{
    algorithm::{Charging, Op},
    model::{Clock, Micros, SECOND},
    telemetry::{RuleStat, Stats, throttled},
};

/// How much of an unknown domain is logged.
const LOGGED_DOMAIN_CHARS: usize = 100;
const REFUSALS_HALF_LIFE: Micros = 60 * SECOND;

#[derive(Default)]
pub(crate) struct Reporter {
    pub(super) refusal_log: Option<RefusalLog>,
    pub unmatched: Unmatched,
    /// These two outlast a reload. The first includes the second.
    pub answers: Answers,
    pub answers_to_overrides: Answers,
    /// These hold clients' values, so they are kept only where an operator can ask for them.
    pub most_unmatched: Option<Frequent>,
    pub kinds_of_unmatched: Option<Frequent>,
    pub most_refused: Option<Frequent>,
}

impl Reporter {
    #[cfg(feature = "server")]
    pub fn new(refusal_log: Option<RefusalLog>, keeps_clients: bool) -> Self {
        Self {
            refusal_log,
            most_unmatched: keeps_clients.then(Frequent::default),
            kinds_of_unmatched: keeps_clients.then(Frequent::by_kind_of_miss),
            most_refused: keeps_clients.then(|| Frequent::halving_every(REFUSALS_HALF_LIFE)),
            ..Self::default()
        }
    }

    /// For trials, which list clients where this does.
    pub(super) fn for_trials(&self) -> TrialReporter {
        let keeps_clients = self.most_refused.is_some();
        TrialReporter::new(keeps_clients.then(|| Frequent::halving_every(REFUSALS_HALF_LIFE)))
    }

    pub(super) fn record(&self, verdict: &Verdict, active: &Active, stats: &Stats, clock: &Clock) {
        if verdict.limited.len() < verdict.rows.len() {
            self.record_uncounted(verdict, active, stats, clock);
        }
        for limited in &verdict.limited {
            let given = verdict.given_to(limited);
            self.count_answer(given, &limited.row.found, active);
            record_stats(verdict, limited, active, stats);
        }
        if verdict.is_refused && verdict.options.shadow_mode {
            stats.global_shadow_mode.add(1);
        } else if verdict.is_refused && !verdict.is_withheld {
            stats.refused_calls.add(1);
        }
        for limited in verdict.refusing() {
            if let Some(log) = &self.refusal_log {
                log.write(clock.now(), || verdict.report(limited));
            }
            if let (Some(clients), false) = (&self.most_refused, verdict.is_shadow(limited)) {
                let (domain, trail) = (&verdict.request.domain, &limited.row.found.trail);
                let client = verdict.rules.as_counted(domain, limited.descriptor, trail);
                clients.count(verdict.rules, domain, &client, clock.steady());
            }
        }
    }

    fn count_answer(&self, given: Option<Given>, found: &Match, active: &Active) {
        let totals = found.rule.map(|id| active.totals(id));
        let Some(given) = given else {
            return totals.into_iter().for_each(RuleTotals::note_reached);
        };
        self.answers.count(given);
        match totals {
            Some(totals) => totals.answers.count(given),
            None if found.is_override() => self.answers_to_overrides.count(given),
            None => {}
        }
    }

    fn record_uncounted(&self, verdict: &Verdict, active: &Active, stats: &Stats, clock: &Clock) {
        let Verdict { rules, request, .. } = *verdict;
        let mut unmatched = 0;
        let rows = request.descriptors.iter().zip(verdict.rows);
        for (descriptor, row) in rows.filter(|(_, row)| row.part.is_none()) {
            if !row.found.is_unmatched(rules, descriptor) {
                let is_answered = !verdict.is_withheld && !descriptor.refund;
                self.count_answer(is_answered.then_some(Given::Allowed), &row.found, active);
                continue;
            }
            unmatched += 1;
            for table in [&self.most_unmatched, &self.kinds_of_unmatched]
                .into_iter()
                .flatten()
            {
                table.count(rules, &request.domain, descriptor, clock.steady());
            }
        }
        if unmatched > 0 {
            self.unmatched.count(rules, &request.domain, unmatched);
        }
        if rules.domain(&request.domain).is_some() {
            return;
        }
        if let Some(table) = &stats.rules {
            let series = table.capped(&request.domain, None);
            series.add(RuleStat::DomainNotFound, request.descriptors.len() as u64);
        }
        let shown = || String::from_iter(request.domain.chars().take(LOGGED_DOMAIN_CHARS));
        throttled!(
            warn,
            "a request was let through unlimited: {}",
            rules.why_no_domain(&shown())
        );
    }
}

fn record_stats(verdict: &Verdict, limited: &Limited, active: &Active, stats: &Stats) {
    let totals = limited.row.found.rule.map(|id| active.totals(id));
    if let (Some(totals), Some(_)) = (totals, limited.shown) {
        if limited.charge.op == Op::PEEK {
            totals.note_peek();
        } else if limited.is_over && is_dropped(limited) && totals.note_dropped_charge() {
            warn_of_dropped_charges(verdict, limited);
        }
    }
    let Some(table) = &stats.rules else {
        return;
    };
    let namer = Namer {
        table,
        rules: verdict.rules,
        domain: &verdict.request.domain,
        sanitize_dots: verdict.options.sanitize_metric_dots,
    };
    let series = namer.series(totals, limited.descriptor, &limited.row.found);
    rule_stats::add_hits(&series, limited, verdict.options.near_limit_ratio);
}

/// Whether a refused hit has left its limit with room for the next peek.
fn is_dropped(limited: &Limited) -> bool {
    let counts_less = limited.shown.is_some_and(|shown| {
        shown.limit.charging != Charging::Always
            && shown.limit.requests > 0
            && shown.reading.block == 0
    });
    counts_less
        && matches!(limited.charge.op, Op::Hit(_))
        && limited.charge.policy.leasing.is_none()
}

fn warn_of_dropped_charges(verdict: &Verdict, limited: &Limited) {
    let rule = limited.row.found.rule.map(|id| verdict.rules.label(id));
    tracing::warn!(
        "`{}` in the domain `{}` is peeked at, and has dropped a charge that did not fit. If the \
         peek is what admits a request, as with tokens, none is ever refused: set `charge: always`",
        rule.unwrap_or_default(),
        verdict.request.domain
    );
}
