//! Combines a request's settled charges into its decision, and records what happened.

use serde_json::{Map, Value};

use super::{
    Active, Decision, FailureMode, Limiter, Status,
    counting::Answerer,
    decision::{self, Shown},
    matching::Match,
    metadata,
    refusal_reports::RefusalReport,
    rule_stats::{Hits, Namer},
};
use crate::{
    algorithm::{Limit, Op},
    descriptor::Descriptor,
    request::Request,
    store::{Charge, refuses_request},
};

/// A request whose charges have been settled.
pub(super) struct Settled<'a> {
    pub limiter: &'a Limiter,
    pub active: &'a Active,
    pub request: &'a Request,
    pub matches: &'a [Match],
    /// One for each match that has a policy.
    pub charges: &'a [Charge],
    pub answerers: &'a [Answerer],
}

/// One descriptor that has a limit.
struct Counted<'a> {
    index: usize,
    descriptor: &'a Descriptor,
    found: &'a Match,
    charge: &'a Charge,
    cached: bool,
    shown: Option<Shown>,
    /// Whether its limit refuses, be it a shadow rule or not.
    over: bool,
}

impl Counted<'_> {
    /// As the rule states it, even where the local failure mode has enforced a share of it.
    fn limit(&self) -> Option<&Limit> {
        self.found
            .policy
            .as_ref()?
            .limits
            .get(self.shown.map_or(0, |shown| shown.index))
    }

    fn status(&self) -> Status {
        let (over_limit, quota) = (
            self.over && !self.charge.role.shadow,
            self.charge.role.quota,
        );
        match self.shown {
            Some(shown) => Status {
                over_limit,
                quota,
                limit: self.limit().cloned(),
                remaining: shown.remaining,
                reset_seconds: shown.reset_seconds(),
            },
            // No count is known. A denied client may as well try again in a second.
            None => Status {
                over_limit,
                quota,
                limit: self.limit().filter(|_| over_limit).cloned(),
                remaining: 0,
                reset_seconds: 1,
            },
        }
    }
}

impl Settled<'_> {
    fn counted(&self) -> impl Iterator<Item = Counted<'_>> {
        let denies = matches!(self.limiter.counting.failure_mode, FailureMode::Deny);
        let limited = self
            .request
            .descriptors
            .iter()
            .zip(self.matches)
            .enumerate()
            .filter(|(_, (_, found))| found.policy.is_some());
        limited.zip(self.charges.iter().zip(self.answerers)).map(
            move |((index, (descriptor, found)), (charge, answerer))| {
                let shown = Shown::of(charge);
                let over = shown.map_or(denies && matches!(charge.op, Op::Hit(_)), |shown| {
                    shown.refuses
                });
                Counted {
                    index,
                    descriptor,
                    found,
                    charge,
                    cached: *answerer == Answerer::Cache,
                    shown,
                    over,
                }
            },
        )
    }

    pub fn decide(&self) -> Decision {
        let options = &self.limiter.options;
        let mut decision = Decision::default();
        decision.statuses.extend(self.matches.iter().map(|found| {
            if found.unlimited {
                Status::unlimited()
            } else {
                Status::default()
            }
        }));
        for id in self
            .matches
            .iter()
            .filter(|found| found.unlimited)
            .filter_map(|found| found.rule)
        {
            self.active.slot(id).count_verdict(false, false);
        }
        let mut any_over = false;
        for counted in self.counted() {
            self.record_stats(&counted);
            any_over |= counted.over;
            decision.statuses[counted.index] = counted.status();
        }
        let refused = any_over
            && refuses_request(
                self.counted()
                    .map(|counted| (counted.charge.role, counted.over)),
            );
        decision.over_limit = refused && !options.shadow_mode;
        if refused && options.shadow_mode {
            self.limiter.stats.global_shadow_mode.add(1);
        }
        if options.headers {
            decision.headline = decision::headline(&decision.statuses);
        }
        if options.response_metadata {
            let passed = self
                .counted()
                .filter(|counted| !decision.statuses[counted.index].over_limit);
            let stated = passed.filter_map(|counted| {
                self.active
                    .rules
                    .node(counted.found.rule?)
                    .metadata
                    .as_ref()
            });
            decision.metadata = Some(metadata::echo(self.request, stated));
        }
        if any_over {
            self.report_refusals(refused, &mut decision.metadata);
        }
        decision
    }

    fn record_stats(&self, counted: &Counted) {
        let options = &self.limiter.options;
        let slot = counted.found.rule.map(|id| self.active.slot(id));
        if let Some(slot) = slot.filter(|_| counted.shown.is_some()) {
            slot.count_verdict(
                counted.over,
                counted.charge.role.shadow || options.shadow_mode,
            );
        }
        let Some(registry) = &self.limiter.stats.rules else {
            return;
        };
        let namer = Namer {
            registry,
            rules: &self.active.rules,
            domain: &self.request.domain,
            sanitize_dots: options.sanitize_metric_dots,
        };
        let hits = Hits {
            op: self.request.op_of(counted.descriptor),
            charge: counted.charge,
            shown: counted.shown,
            cached: counted.cached,
        };
        hits.add_to(
            &namer.series(slot, counted.descriptor, counted.found),
            options.near_limit_ratio,
        );
    }

    fn report_refusals(&self, refused: bool, metadata: &mut Option<Map<String, Value>>) {
        let Limiter {
            options,
            refusal_log,
            most_refused,
            ..
        } = self.limiter;
        if !options.refusal_metadata && refusal_log.is_none() && most_refused.is_none() {
            return;
        }
        let mut limited_by = Vec::new();
        // A spent quota beside one with room has refused nothing, and neither has a rule that the store failed.
        for counted in self.counted().filter(|counted| {
            counted.over && counted.shown.is_some() && (refused || counted.charge.role.shadow)
        }) {
            let shadow = counted.charge.role.shadow || options.shadow_mode;
            if let Some(log) = refusal_log {
                log.write(counted.charge.now, || self.report(&counted, shadow));
            }
            if let Some(most_refused) = most_refused.as_ref().filter(|_| !shadow) {
                most_refused.count(&self.request.domain, counted.descriptor);
            }
            if options.refusal_metadata {
                limited_by.extend(serde_json::to_value(self.report(&counted, shadow)));
            }
        }
        if !limited_by.is_empty() {
            metadata
                .get_or_insert_default()
                .insert("limited_by".into(), limited_by.into());
        }
    }

    fn report(&self, counted: &Counted, shadow: bool) -> RefusalReport {
        let rules = &self.active.rules;
        let name = |limit: &Limit| {
            limit
                .name
                .as_ref()
                .map(|name| format!(" ({name})"))
                .unwrap_or_default()
        };
        RefusalReport {
            domain: self.request.domain.clone(),
            rule: counted
                .found
                .rule
                .map_or("override".into(), |id| rules.label(id)),
            descriptor: counted.descriptor.to_string(),
            source: counted
                .found
                .rule
                .map_or("request".into(), |id| rules.node(id).place.short()),
            limit: counted
                .limit()
                .map(|limit| format!("{limit}{}", name(limit)))
                .unwrap_or_default(),
            shadow,
        }
    }
}
