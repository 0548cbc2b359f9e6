//! Turns a request into rows: each descriptor's rule, key, limits and operation.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::{
    exceptions::Index,
    key::KeyWriter,
    matching::{Match, Replaced},
    options::Options,
    row::{self, Row, Source},
};
use crate::{
    algorithm::{CEILING, Charging, Limit, MOST_LEASES, Op, Policy},
    model::{Clock, Descriptor, Micros, Request},
    rules::{NodeId, Rules},
    store::{Charge, Hold, Part, Role},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Decide,
    /// An operator asks about a request, and may give a secret by its hash.
    Explain,
    /// An operator names counters, so no descriptor replaces another's limit.
    Usage,
}

pub(crate) struct Planner<'a> {
    pub rules: &'a Rules,
    pub exceptions: Option<&'a Index>,
    pub options: &'a Options,
    pub clock: &'a Clock,
}

pub(crate) struct Plan<'r> {
    /// As it is counted and reported. It holds no secret.
    pub request: Cow<'r, Request>,
    /// One for each descriptor.
    pub rows: Vec<Row>,
    /// Releases and true costs that the store must get, though the verdict does not depend on them.
    pub(super) unawaited: Vec<Charge>,
    /// Each descriptor's row under its rule's trial limits. Empty if none has any.
    pub trial_rows: Vec<Row>,
    /// False for a call that is known to come after the response, as in a replay.
    pub is_heeded: bool,
}

impl Plan<'_> {
    /// Whether a ban refuses the request, whatever the store may say.
    pub fn is_banned(&self) -> bool {
        self.rows.iter().any(|row| row.exception.is_some()) && row::refuse(&self.rows)
    }
}

/// A number that no other call has, on any replica, but by the remotest chance.
pub(super) fn unique_number() -> u64 {
    static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    static CALLS: AtomicU64 = AtomicU64::new(0);
    SEED.hash_one(CALLS.fetch_add(1, Relaxed))
}

pub(super) fn amount_of(request: &Request, descriptor: &Descriptor) -> u64 {
    let by_default = request.hits.max(1).into();
    descriptor.hits.unwrap_or(by_default).min(CEILING)
}

fn op_of(request: &Request, descriptor: &Descriptor, policy: &Policy) -> Op {
    let amount = amount_of(request, descriptor);
    let has_leases = policy.leasing.is_some();
    match (descriptor.lease, descriptor.refund) {
        (_, false) if descriptor.partial => Op::UpTo(amount),
        (Some(lease), false) if has_leases => Op::Take {
            lease,
            hits: amount,
            call: (unique_number() as u32).max(1),
        },
        (Some(lease), true) if has_leases => Op::Release(lease),
        // An override holds no leases, so there is nothing to release.
        (Some(_), true) => Op::Refund(0),
        (None, true) => Op::Refund(amount),
        (_, false) => Op::Hit(amount),
    }
}

/// Makes the charges of one request.
struct Charger<'a> {
    planner: &'a Planner<'a>,
    request: &'a Request,
    keys: KeyWriter<'a>,
    now: Micros,
}

impl Planner<'_> {
    pub fn plan<'r>(&self, request: &'r Request, purpose: Purpose) -> Plan<'r> {
        let (rules, now) = (self.rules, self.clock.now());
        let request = match purpose {
            Purpose::Decide => rules.prepare(request),
            Purpose::Explain | Purpose::Usage => rules.prepare_command(request),
        };
        let root = rules.domain(&request.domain);
        let row_of = |descriptor| self.find(root, descriptor, now);
        let mut rows: Vec<_> = request.descriptors.iter().map(row_of).collect();
        let replaced = match purpose {
            Purpose::Decide | Purpose::Explain if rules.has_replaces => {
                Replaced::by(rules, rows.iter().map(|it| &it.found))
            }
            _ => Replaced::default(),
        };

        let mut charger = Charger {
            planner: self,
            request: &request,
            keys: KeyWriter::new(self.options, rules, &request.domain, now),
            now,
        };
        let mut unawaited = Vec::new();
        for (descriptor, row) in request.descriptors.iter().zip(&mut rows) {
            charger.fill(row, descriptor, &replaced);
            if let Some(root) = root.filter(|_| descriptor.lease.is_some() || row.is_banned()) {
                unawaited.extend(charger.unawaited(root, descriptor, row));
            }
        }
        let stops = self.options.stop_increment && row::parts(&rows).count() > 1;
        self.set_holds(&mut rows, stops);
        mark_shared_keys(&mut rows);
        let trial_rows = match rules.has_trials {
            true => charger.trial_rows(&rows, &replaced),
            false => Vec::new(),
        };
        Plan {
            request,
            rows,
            unawaited,
            trial_rows,
            is_heeded: true,
        }
    }

    /// An unknown domain matches nothing.
    fn find(&self, root: Option<NodeId>, descriptor: &Descriptor, now: Micros) -> Row {
        let Some(root) = root else {
            return Row::new(Match::default());
        };
        let mut row = Row::new(Match::of(self.rules, root, descriptor));
        if let Some(exceptions) = self.exceptions {
            row.exception = exceptions.apply(self.rules, root, descriptor, &mut row.found, now);
        }
        row
    }

    pub(super) fn role_of(&self, found: &Match) -> Role {
        let flags = found.rule.map(|id| self.rules.node(id).flags);
        let flags = flags.unwrap_or_default();
        Role {
            quota: flags.quota_mode || self.options.quota_mode,
            shadow: flags.shadow_mode,
        }
    }

    /// `stops` says whether stop increment applies.
    fn set_holds(&self, rows: &mut [Row], stops: bool) {
        for Part { charge, .. } in row::parts_mut(rows).filter(|part| part.outcome.is_none()) {
            let can_be_refused = charge.op.asked().is_some();
            charge.hold = match charge.op {
                // Under `SHADOW_MODE` the work goes ahead, and so is in flight.
                Op::Take { .. } if !self.options.shadow_mode => Hold::Everything,
                _ if charge.policy.leasing.is_some() => Hold::Nothing,
                // The reference tests each hit against the count before the request's refunds.
                _ if stops && (can_be_refused || charge.key.is_plain) => Hold::Everything,
                _ if can_be_refused && charge.policy.has_charging(Charging::Served) => Hold::Served,
                _ => Hold::Nothing,
            };
        }
    }
}

/// A trial would take the place of its rule's limits. So it is not for a descriptor that those do
/// not hold to their own sizes, though a lease that it took before must still be released.
fn trial_of(rules: &Rules, descriptor: &Descriptor, real: &Row) -> Option<Match> {
    let trail = &real.found.trail;
    let rule = *trail
        .last()
        .filter(|_| trail.len() == descriptor.entries.len())?;
    let node = rules.node(rule);
    let can_count = |policy: &&Arc<Policy>| !descriptor.partial || policy.grants_in_part();
    let policy = node.trial.as_ref().filter(can_count)?;
    let is_replaced = node.policy().is_some() && real.part.is_none();
    let has_own_size =
        real.exception.is_some() || descriptor.limit.is_some_and(|it| it.unit.is_some());
    let is_release = descriptor.lease.is_some() && descriptor.refund;
    (is_release || !(is_replaced || has_own_size)).then(|| Match {
        trail: trail.clone(),
        rule: Some(rule),
        policy: Some(policy.clone()),
        unlimited: false,
    })
}

fn mark_shared_keys(rows: &mut [Row]) {
    let mut firsts = BTreeMap::<_, &mut bool>::new();
    for Part { charge, .. } in row::parts_mut(rows).filter(|part| part.charge.policy.has_blocks()) {
        match firsts.get_mut(&charge.key) {
            Some(first) => (**first, charge.shares_key) = (true, true),
            None => _ = firsts.insert(&charge.key, &mut charge.shares_key),
        }
    }
}

impl Charger<'_> {
    fn charge(&mut self, descriptor: &Descriptor, found: &Match, policy: Arc<Policy>) -> Charge {
        let key = self.keys.next(descriptor, found, &policy);
        let op = op_of(self.request, descriptor, &policy);
        let mut charge = Charge::new(key, policy, op, self.now);
        charge.clock = self.planner.clock.clone();
        charge.role = self.planner.role_of(found);
        charge
    }

    #[inline(always)]
    fn fill(&mut self, row: &mut Row, descriptor: &Descriptor, replaced: &Replaced) {
        let Some(whole) = row.found.policy.take() else {
            return;
        };
        // The key is that of the whole rule, whichever of its limits are replaced.
        let mut charge = self.charge(descriptor, &row.found, whole);
        let Some(policy) = replaced.leave(charge.policy) else {
            return;
        };
        charge.policy = policy;
        row.found.policy = Some(charge.policy.clone());
        let decreed = row.exception.as_ref().and_then(|it| it.decree(&charge));
        row.part = Some(Part::new(charge));
        if let Some(answer) = decreed {
            row.set_decided(answer, Source::Exception);
        }
    }

    #[inline(never)]
    fn trial_rows(&mut self, real: &[Row], replaced: &Replaced) -> Vec<Row> {
        let rules = self.planner.rules;
        let pairs = || self.request.descriptors.iter().zip(real);
        if pairs().all(|(descriptor, row)| trial_of(rules, descriptor, row).is_none()) {
            return Vec::new();
        }
        self.keys.begin_trials();
        let (mut rows, mut limited) = (Vec::with_capacity(real.len()), 0);
        for (descriptor, real) in self.request.descriptors.iter().zip(real) {
            let mut row = Row::new(trial_of(rules, descriptor, real).unwrap_or_default());
            self.fill(&mut row, descriptor, replaced);
            if let Some(part) = &mut row.part {
                part.charge.role.shadow = false;
            }
            limited += usize::from(row.part.is_some() || real.part.is_some());
            rows.push(row);
        }
        let stops = self.planner.options.stop_increment && limited > 1;
        self.planner.set_holds(&mut rows, stops);
        mark_shared_keys(&mut rows);
        rows
    }

    /// A lease may have been taken before its rule became unlimited, was replaced, or got an
    /// exception. And a ban does not undo the work that a true cost is for.
    fn unawaited(&mut self, root: NodeId, descriptor: &Descriptor, row: &Row) -> Option<Charge> {
        let is_leased = |charge: &Charge| charge.policy.leasing.is_some();
        if row.source == Source::Store && row.charge().is_some_and(is_leased) {
            return None;
        }
        let rules = self.planner.rules;
        let found = Match::by_rule(rules, root, &descriptor.entries);
        let leasing = rules.node(found.rule?).leasing()?;
        let policy = match (descriptor.lease, descriptor.refund) {
            (Some(_), true) => Arc::new(Policy::leased(
                [Limit::in_flight(MOST_LEASES)],
                leasing.clone(),
            )),
            (None, false) if row.part.is_some() => found.policy.clone()?,
            _ => return None,
        };
        Some(self.charge(descriptor, &found, policy))
    }
}
