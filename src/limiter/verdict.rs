//! Combines a request's counts into its decision, and records what happened.

use serde_json::{Map, Value};
use smallvec::SmallVec;

use super::{
    Active, Decision, Limiter, Status, decision,
    matching::Match,
    metadata,
    refusal_reports::RefusalReport,
    rule_stats::{Hits, Namer},
    shown::Shown,
};
use crate::{
    algorithm::{Limit, Op},
    counting::{Count, FailureMode, Outcome, Role, refuses_request},
    model::{Descriptor, Request, SECOND},
};

/// A request whose charges have been settled.
pub(super) struct Verdict<'a> {
    pub limiter: &'a Limiter,
    pub active: &'a Active,
    pub request: &'a Request,
    pub matches: &'a [Match],
    /// One for each match that has a policy.
    pub outcomes: &'a [Outcome],
}

/// One descriptor that has a limit.
struct Limited<'a> {
    /// Its place in the request.
    index: usize,
    descriptor: &'a Descriptor,
    found: &'a Match,
    role: Role,
    /// As the request had it.
    op: Op,
    /// `None` if the store has failed it.
    counted: Option<(&'a Count, Shown)>,
    /// Whether its limit refuses, be it a shadow rule or not.
    is_over: bool,
}

impl Limited<'_> {
    /// As the rule states it, even where the local failure mode has enforced a share of it.
    fn limit(&self) -> Option<&Limit> {
        let index = self.counted.map_or(0, |(_, shown)| shown.index);
        self.found.policy.as_ref()?.limits.get(index)
    }

    fn status(&self) -> Status {
        if self.found.unlimited {
            return Status {
                quota: self.role.quota,
                ..Status::unlimited()
            };
        }
        let mut status = Status {
            over_limit: self.is_over && !self.role.shadow,
            quota: self.role.quota,
            ..Status::default()
        };
        if let Some((count, shown)) = self.counted {
            status.limit = self.limit().cloned();
            status.remaining = shown.remaining;
            status.whole = count
                .tally
                .iter()
                .map(|it| it.reset.max(it.block))
                .max()
                .unwrap_or(0);
            status.reset_seconds = shown.wait.div_ceil(SECOND);
            if !self.role.shadow {
                let retries = count.tally.iter().map(|reading| reading.retry);
                status.retry = retries.fold(u64::from(self.is_over), u64::max);
            }
        } else if status.over_limit {
            // No count is known. A denied client may as well try again in a second.
            status.limit = self.limit().cloned();
            status.reset_seconds = 1;
            status.retry = SECOND;
        }
        status
    }
}

impl<'a> Verdict<'a> {
    pub fn decide(&self) -> Decision {
        let options = &self.limiter.options;
        let limited = self.limited();
        let statuses = self.matches.iter().map(|it| self.status_without_limit(it));
        let mut decision = Decision {
            statuses: statuses.collect(),
            ..Decision::default()
        };
        for descriptor in &limited {
            self.record_stats(descriptor);
            decision.statuses[descriptor.index] = descriptor.status();
        }

        self.note_grants(&limited, &mut decision.statuses);

        let is_refused = refuses_request(limited.iter().map(|it| (it.role, it.is_over)));
        if is_refused {
            cover_the_whole_request(&limited, &mut decision.statuses);
            if options.shadow_mode {
                self.limiter.stats.global_shadow_mode.add(1);
            }
        }
        decision.over_limit = is_refused && !options.shadow_mode;
        if options.headers {
            decision.headline = decision::headline(&decision.statuses);
        }
        if options.response_metadata {
            let passed = limited
                .iter()
                .filter(|it| !decision.statuses[it.index].over_limit);
            let rules = passed.filter_map(|it| Some(self.active.rules.node(it.found.rule?)));
            let stated = rules.filter_map(|rule| rule.metadata.as_ref());
            decision.metadata = Some(metadata::echo(self.request, stated));
        }
        // A spent quota beside one with room has refused nothing, nor has a rule with no count.
        let has_refused =
            |it: &&Limited| it.is_over && it.counted.is_some() && (is_refused || it.role.shadow);
        for descriptor in limited.iter().filter(has_refused) {
            self.report_refusal(descriptor, &mut decision.metadata);
        }
        decision
    }

    fn limited(&self) -> SmallVec<[Limited<'a>; 4]> {
        let denies = self.limiter.failure_mode() == FailureMode::Deny;
        let descriptors = self
            .request
            .descriptors
            .iter()
            .zip(self.matches)
            .enumerate();
        let with_policy = descriptors.filter(|(_, (_, found))| found.policy.is_some());

        let mut limited = SmallVec::new();
        for ((index, (descriptor, found)), outcome) in with_policy.zip(self.outcomes) {
            let count = outcome.as_ref().ok();
            let Some(policy) = &found.policy else {
                continue;
            };
            let op = self.request.op_of(descriptor, policy, 0);
            let can_be_refused = op.asked().is_some();
            limited.push(Limited {
                index,
                descriptor,
                found,
                op,
                role: self.limiter.role(self.active, found),
                counted: count.and_then(|count| Some((count, Shown::of(count)?))),
                is_over: count.map_or(denies && can_be_refused, |count| count.is_over),
            });
        }
        limited
    }

    fn note_grants(&self, limited: &[Limited], statuses: &mut [Status]) {
        for (descriptor, status) in self.request.descriptors.iter().zip(&mut *statuses) {
            if !status.over_limit && !descriptor.refund {
                status.granted = self.request.amount_of(descriptor);
            }
        }
        for partial in limited
            .iter()
            .filter(|it| it.descriptor.partial && !it.role.shadow && !it.found.unlimited)
        {
            if let Some((count, _)) = partial.counted {
                let added = count.policy.added(&count.tally, count.op).next();
                statuses[partial.index].granted = added.filter(|_| !count.is_over).unwrap_or(0);
            }
        }
    }

    fn status_without_limit(&self, found: &Match) -> Status {
        let is_uncounted = found.unlimited && found.policy.is_none();
        let Some(rule) = found.rule.filter(|_| is_uncounted) else {
            return Status::default();
        };
        self.active.slot(rule).count_verdict(false, false);
        Status::unlimited()
    }

    fn record_stats(&self, limited: &Limited) {
        let options = &self.limiter.options;
        let slot = limited.found.rule.map(|id| self.active.slot(id));
        if let (Some(slot), Some(_)) = (slot, limited.counted) {
            slot.count_verdict(limited.is_over, limited.role.shadow || options.shadow_mode);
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
            asked: limited.op,
            counted: limited.counted,
            shadow: limited.role.shadow,
        };
        let series = namer.series(slot, limited.descriptor, limited.found);
        hits.add_to(&series, options.near_limit_ratio);
    }

    fn report_refusal(&self, limited: &Limited, metadata: &mut Option<Map<String, Value>>) {
        let limiter = self.limiter;
        let shadow = limited.role.shadow || limiter.options.shadow_mode;
        if let Some(log) = &limiter.refusal_log {
            log.write(limiter.clock.now(), || self.report(limited, shadow));
        }
        if let Some(most_refused) = limiter.most_refused.as_ref().filter(|_| !shadow) {
            let domain = &self.request.domain;
            let client =
                self.active
                    .rules
                    .as_counted(domain, limited.descriptor, &limited.found.trail);
            most_refused
                .0
                .count(domain, &client, limiter.clock.steady());
        }
        if limiter.options.refusal_metadata {
            let list = metadata.get_or_insert_default().entry("limited_by");
            if let Value::Array(reports) = list.or_insert(Value::Array(Vec::new())) {
                reports.extend(serde_json::to_value(self.report(limited, shadow)));
            }
        }
    }

    fn report(&self, limited: &Limited, shadow: bool) -> RefusalReport {
        let rules = &self.active.rules;
        let (rule, mut source) = match limited.found.rule {
            Some(id) => (rules.label(id), rules.node(id).place.short()),
            None => ("override".into(), "request".into()),
        };
        if limited.found.exception.is_some() {
            source = "exception".into();
        }
        let limit = limited.limit().map(|limit| match &limit.name {
            Some(name) => format!("{limit} ({name})"),
            None => limit.to_string(),
        });
        RefusalReport {
            domain: self.request.domain.clone(),
            rule,
            descriptor: limited.descriptor.to_string(),
            source,
            limit: limit.unwrap_or_default(),
            shadow,
        }
    }
}

/// Envoy takes Retry-After from the refusing statuses alone. But a refused request may have filled
/// a limit that admitted it, so one of those statuses must wait for that too. A plain counter
/// cannot, as it always gives its window's end.
fn cover_the_whole_request(limited: &[Limited], statuses: &mut [Status]) {
    let seconds = decision::wait_of(statuses).div_ceil(SECOND);
    let refusing = || limited.iter().filter(|it| statuses[it.index].over_limit);
    if refusing().any(|it| statuses[it.index].reset_seconds >= seconds) {
        return;
    }
    let is_plain = |it: &&Limited| it.found.policy.as_ref().is_some_and(|policy| policy.plain);
    let can_wait = refusing().filter(|it| !is_plain(it));
    if let Some(longest) = can_wait.max_by_key(|it| statuses[it.index].reset_seconds) {
        statuses[longest.index].reset_seconds = seconds;
    }
}
