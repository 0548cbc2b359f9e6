//! Combines a request's rows into its decision.

use serde::Serialize;
use serde_json::Value;
use smallvec::SmallVec;

use super::{
    Decision, Status, answers::Given, decision, metadata, options::Options, plan::amount_of,
    row::Row, shown::Shown,
};
use crate::{
    algorithm::{Limit, Op},
    model::{Descriptor, Request, SECOND},
    rules::Rules,
    store::{Charge, Votes},
};

/// A request whose rows have their answers, or never will.
pub(super) struct Verdict<'a> {
    pub options: &'a Options,
    pub rules: &'a Rules,
    pub request: &'a Request,
    pub rows: &'a [Row],
    pub limited: SmallVec<[Limited<'a>; 4]>,
    /// Before `SHADOW_MODE`.
    pub is_refused: bool,
    /// The caller gets an error in its place.
    pub is_withheld: bool,
    has_quota_with_room: bool,
}

/// One descriptor that has a limit.
pub(super) struct Limited<'a> {
    /// Its place in the request.
    place: usize,
    pub descriptor: &'a Descriptor,
    pub row: &'a Row,
    /// With the limits as the rule states them, even where `local` has enforced a share of them.
    pub charge: &'a Charge,
    /// `None` if the store has failed it.
    pub shown: Option<Shown<'a>>,
    /// Whether its limit refuses, be it a shadow rule or not.
    pub is_over: bool,
}

/// The facts of one refusal, as the log and the dynamic metadata give them.
#[derive(Serialize)]
pub(super) struct RefusalReport {
    pub domain: String,
    /// The rule's path, or `override`.
    pub rule: String,
    pub descriptor: String,
    /// The rule's file and line, or `request`.
    pub source: String,
    pub limit: String,
    /// The request was let through all the same.
    pub shadow: bool,
}

impl Limited<'_> {
    fn limit(&self) -> Option<&Limit> {
        let index = self.shown.map_or(0, |shown| shown.index);
        self.charge.policy.limits.get(index)
    }

    fn refuses(&self) -> bool {
        self.is_over && !self.charge.role.shadow
    }

    fn status(&self) -> Status {
        let quota = self.charge.role.quota;
        if self.row.found.unlimited {
            return Status {
                quota,
                ..Status::unlimited()
            };
        }
        let mut status = Status {
            over_limit: self.refuses(),
            lacks_room: self.is_over,
            quota,
            ..Status::default()
        };
        if let Some((answer, shown)) = self.row.answer().zip(self.shown) {
            let wholes = answer.readings.iter().map(|it| it.reset.max(it.block));
            status.limit = self.limit().cloned();
            status.remaining = shown.remaining;
            status.whole = wholes.max().unwrap_or(0);
            status.reset_seconds = shown.wait.div_ceil(SECOND);
            if !self.charge.role.shadow {
                status.retry = answer.retry().max(u64::from(self.is_over));
            }
        } else if status.over_limit {
            // No count is known. A denied client may as well try again in a second.
            status.limit = self.limit().cloned();
            status.reset_seconds = 1;
            status.retry = SECOND;
        }
        status
    }

    /// What a partial grant was given.
    fn granted(&self) -> Option<u64> {
        let is_partial = matches!(self.charge.op, Op::UpTo(_));
        let is_enforced = !self.charge.role.shadow && !self.row.found.unlimited;
        let answer = self.row.answer().filter(|_| is_partial && is_enforced)?;
        Some(if self.is_over { 0 } else { answer.added() })
    }
}

impl<'a> Verdict<'a> {
    /// `denies` says what becomes of a row that has no answer.
    pub fn new(
        options: &'a Options,
        rules: &'a Rules,
        request: &'a Request,
        rows: &'a [Row],
        denies: bool,
    ) -> Self {
        debug_assert_eq!(rows.len(), request.descriptors.len());
        let (mut limited, mut votes) = (SmallVec::new(), Votes::default());
        for (place, (descriptor, row)) in request.descriptors.iter().zip(rows).enumerate() {
            let Some(charge) = row.charge() else { continue };
            let is_denied = denies && charge.op.asked().is_some();
            let is_over = row.answer().map_or(is_denied, |answer| answer.is_over());
            votes = votes.with(charge.role, is_over);
            limited.push(Limited {
                place,
                descriptor,
                row,
                charge,
                shown: row.deciding_part().and_then(Shown::of),
                is_over,
            });
        }
        Self {
            options,
            rules,
            request,
            rows,
            limited,
            is_refused: votes.refuse(),
            is_withheld: false,
            has_quota_with_room: votes.has_quota_with_room,
        }
    }

    pub fn decision(&self) -> Decision {
        let options = self.options;
        let mut decision = Decision {
            over_limit: self.is_refused && !options.shadow_mode,
            statuses: self.statuses(),
            ..Decision::default()
        };
        if options.headers {
            decision.headline = decision::headline(&decision.statuses);
        }
        if options.response_metadata {
            let passed = self.limited.iter().filter(|it| !it.refuses());
            let rules = passed.filter_map(|it| Some(self.rules.node(it.row.found.rule?)));
            let stated = rules.filter_map(|rule| rule.metadata.as_ref());
            decision.metadata = Some(metadata::echo(self.request, stated));
        }
        if options.refusal_metadata && self.refusing().next().is_some() {
            let reports = self
                .refusing()
                .flat_map(|it| serde_json::to_value(self.report(it)));
            let metadata = decision.metadata.get_or_insert_default();
            metadata.insert("limited_by".into(), Value::from_iter(reports));
        }
        decision
    }

    fn statuses(&self) -> Vec<Status> {
        let mut limited = self.limited.iter().peekable();
        let mut statuses = Vec::with_capacity(self.rows.len());
        for (place, (descriptor, row)) in self.request.descriptors.iter().zip(self.rows).enumerate()
        {
            let own = limited.next_if(|it| it.place == place);
            let mut status = match own {
                Some(own) => own.status(),
                None if row.found.unlimited => Status::unlimited(),
                None => Status::default(),
            };
            if !status.over_limit && !descriptor.refund {
                let in_full = || amount_of(self.request, descriptor);
                status.granted = own.and_then(Limited::granted).unwrap_or_else(in_full);
            }
            statuses.push(status);
        }
        if self.is_refused {
            self.cover_the_whole_request(&mut statuses);
        }
        statuses
    }

    /// Envoy takes Retry-After from the refusing statuses alone. But a refused request may have
    /// filled a limit that admitted it, so one of those statuses must wait for that too. A plain
    /// counter cannot, as it always gives its window's end.
    fn cover_the_whole_request(&self, statuses: &mut [Status]) {
        let seconds = decision::wait_of(statuses).div_ceil(SECOND);
        let refusing = || self.limited.iter().filter(|it| it.refuses());
        if refusing().any(|it| statuses[it.place].reset_seconds >= seconds) {
            return;
        }
        let can_wait = refusing().filter(|it| !it.charge.key.is_plain);
        if let Some(longest) = can_wait.max_by_key(|it| statuses[it.place].reset_seconds) {
            statuses[longest.place].reset_seconds = seconds;
        }
    }

    /// A rule with no count has refused nothing.
    pub fn refusing(&self) -> impl Iterator<Item = &Limited<'a>> {
        let has_refused = |it: &&Limited| it.is_over && it.shown.is_some() && !self.is_outvoted(it);
        self.limited.iter().filter(has_refused)
    }

    /// A spent quota beside one with room refuses nothing.
    pub fn is_outvoted(&self, limited: &Limited) -> bool {
        let role = limited.charge.role;
        role.quota && !role.shadow && self.has_quota_with_room
    }

    pub fn is_shadow(&self, limited: &Limited) -> bool {
        limited.charge.role.shadow || self.options.shadow_mode
    }

    /// `None` where nobody has asked to be admitted, or nobody is told.
    pub fn given_to(&self, limited: &Limited) -> Option<Given> {
        let Charge { op, policy, .. } = limited.charge;
        let is_release = |it: &Descriptor| it.refund && it.lease.is_some();
        let is_true_cost = policy.leasing.is_some()
            && !op.is_take()
            && self.request.descriptors.iter().any(is_release);
        if self.is_withheld || limited.descriptor.refund || is_true_cost {
            None
        } else if !limited.is_over || self.is_outvoted(limited) {
            Some(Given::Allowed)
        } else if self.is_shadow(limited) {
            Some(Given::Shadowed)
        } else {
            Some(Given::Refused)
        }
    }

    pub fn report(&self, limited: &Limited) -> RefusalReport {
        let (rules, found) = (self.rules, &limited.row.found);
        let (rule, mut source) = match found.rule {
            Some(id) => (rules.label(id), rules.node(id).place.short()),
            None => ("override".into(), "request".into()),
        };
        if limited.row.exception.is_some() {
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
            shadow: self.is_shadow(limited),
        }
    }
}
