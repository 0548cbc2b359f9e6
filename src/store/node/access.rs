//! Merges a batch's charges on each key into accesses.

use std::hash::BuildHasher;

use foldhash::{HashMap, quality::RandomState};

use super::job::{Envelope, Job};
use crate::{
    algorithm::{Algorithm, Commit, Op, Window, add},
    store::{Charge, Terms},
};

/// What one script may be given, where a limit of GCRA on one charge is 1. This keeps Redis for a
/// millisecond or two.
pub(in crate::store) const MOST_SCRIPT_WORK: usize = 384;
/// For reading and writing a key.
const KEY_WORK: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum AccessKind {
    /// Add the merged hits of one or more charges to an integer. Zero only reads it.
    Add(u64),
    Refund(u64),
    /// Takes back what was just added to an integer. Unlike a refund, it needs no script.
    GiveBack(u64),
    Delete,
    Expire,
    Script,
    /// All the charges of one request, on any number of keys.
    Transaction(Terms),
}

/// One operation on one key, which stands for one or more charges. Or else a transaction.
#[derive(Clone, Copy)]
pub(in crate::store) struct Access {
    pub kind: AccessKind,
    pub asking: bool,
    /// It must have a script call to itself.
    pub alone: bool,
    /// An earlier access of the batch is on the same key, and must run first.
    pub follows: bool,
    /// Of the key, with a seed that is the node's own.
    pub hash: u64,
    /// The longest window among the charges on an integer.
    pub window: Window,
    /// What it costs a script.
    pub work: usize,
    /// The positions of its first and its last charge.
    pub(super) first: usize,
    last: usize,
}

impl Access {
    /// Takes in the next access on the same key, if one operation can do both. That has a bound on
    /// its work, unless the two `must_stay_together`.
    fn absorb(&mut self, later: &Self, must_stay_together: bool) -> bool {
        let work = self.work + later.work.saturating_sub(KEY_WORK);
        let fits = must_stay_together || work <= MOST_SCRIPT_WORK;
        self.kind = match (self.kind, later.kind) {
            _ if self.asking != later.asking => return false,
            (AccessKind::Add(sum), AccessKind::Add(addend)) => AccessKind::Add(add(sum, addend)),
            (AccessKind::Expire, AccessKind::Expire) => AccessKind::Expire,
            (AccessKind::Script, AccessKind::Script) if fits => AccessKind::Script,
            _ => return false,
        };
        self.alone |= later.alone;
        self.window.end = self.window.end.max(later.window.end);
        self.work = work;
        self.last = later.last;
        true
    }
}

fn script_work(charge: &Charge) -> usize {
    let work_of = |algorithm| match algorithm {
        Algorithm::SlidingWindow { slices } => 1 + slices as usize / 8,
        // Its envelopes are fields of their own.
        Algorithm::SlidingLog | Algorithm::InFlight => 8,
        _ => 1,
    };
    let limits = charge.policy.limits.iter();
    limits.map(|limit| work_of(limit.algorithm)).sum()
}

/// Where a charge is among a batch's jobs.
#[derive(Clone, Copy)]
pub(super) struct ChargePlace {
    pub job: usize,
    pub envelope: usize,
    /// Of its key.
    pub hash: u64,
    /// The position of the next charge of its access.
    pub next: Option<usize>,
}

impl ChargePlace {
    pub fn charge_in(self, jobs: &[Job]) -> &Charge {
        &jobs[self.job].envelopes[self.envelope].charge
    }
}

#[derive(Default)]
pub(super) struct Merger {
    hasher: RandomState,
    /// The latest access on each key, by the key's hash.
    latest: HashMap<u64, usize>,
}

impl Merger {
    /// `is_integer` says which charges the node counts in a bare integer.
    pub fn merge(
        &mut self,
        jobs: &[Job],
        is_integer: fn(&Charge) -> bool,
        accesses: &mut Vec<Access>,
        positions: &mut Vec<ChargePlace>,
    ) {
        for (job_index, job) in jobs.iter().enumerate() {
            // A job that is sent again keeps the answers that it has.
            let envelopes = job.envelopes.iter().enumerate();
            for (index, envelope) in envelopes.filter(|(_, it)| it.answer.is_none()) {
                let access =
                    self.access_for(envelope, positions.len(), is_integer(&envelope.charge));
                positions.push(ChargePlace {
                    job: job_index,
                    envelope: index,
                    hash: access.hash,
                    next: None,
                });
                match job.terms {
                    Some(terms) => self.join_transaction(access, terms, accesses, positions),
                    None => self.place(access, jobs, accesses, positions),
                }
            }
        }
        self.latest.clear();
    }

    /// Nothing merges across a transaction, so that each of its keys keeps its order.
    fn join_transaction(
        &mut self,
        access: Access,
        terms: Terms,
        accesses: &mut Vec<Access>,
        positions: &mut [ChargePlace],
    ) {
        let job = positions[access.first].job;
        if accesses
            .last()
            .is_none_or(|open| positions[open.first].job != job)
        {
            accesses.push(Access {
                kind: AccessKind::Transaction(terms),
                work: 0,
                ..access
            });
        }
        let index = accesses.len() - 1;
        let open = &mut accesses[index];
        if open.last != access.first {
            positions[open.last].next = Some(access.first);
            open.last = access.first;
        }
        // Each is tried, and then applied.
        open.work += 2 * access.work.max(1);
        open.follows |= self
            .latest
            .insert(access.hash, index)
            .is_some_and(|earlier| earlier != index);
    }

    fn place(
        &mut self,
        mut access: Access,
        jobs: &[Job],
        accesses: &mut Vec<Access>,
        positions: &mut [ChargePlace],
    ) {
        let latest = self.latest.entry(access.hash).or_insert(accesses.len());
        if let Some(open) = accesses.get_mut(*latest) {
            let last = open.last;
            let (previous, own) = (positions[last], positions[access.first]);
            let charge = own.charge_in(jobs);
            // A request's release and its true cost are one access, within a generous bound.
            let must_stay_together = charge.policy.leasing.is_some()
                && previous.job == own.job
                && open.work < 4 * MOST_SCRIPT_WORK;
            if previous.charge_in(jobs).key == charge.key
                && open.absorb(&access, must_stay_together)
            {
                positions[last].next = Some(access.first);
                return;
            }
            access.follows = true;
            *latest = accesses.len();
        }
        accesses.push(access);
    }

    fn access_for(&self, envelope: &Envelope, index: usize, is_integer: bool) -> Access {
        let charge = &envelope.charge;
        let kind = match charge.op {
            _ if envelope.routing.expire_only => AccessKind::Expire,
            Op::Reset => AccessKind::Delete,
            _ if !is_integer => AccessKind::Script,
            _ if charge.commit == Commit::DryRun => AccessKind::Add(0),
            Op::Refund(amount) => AccessKind::Refund(amount),
            Op::GiveBack { hits, .. } => AccessKind::GiveBack(hits),
            op => AccessKind::Add(op.addend(charge.commit)),
        };
        let (window, work) = if is_integer {
            (charge.window(), 0)
        } else {
            (Window::default(), KEY_WORK + script_work(charge))
        };
        // A plain key names its window, and memcached adds it to any other integer's.
        let hash = if charge.key.is_plain {
            self.hasher.hash_one(charge.key())
        } else {
            self.hasher.hash_one((charge.key(), window.end))
        };
        Access {
            kind,
            asking: envelope.routing.asking,
            alone: envelope.routing.alone,
            follows: false,
            hash,
            window,
            work,
            first: index,
            last: index,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{
        super::{Batch, Routing},
        *,
    };
    use crate::{
        algorithm::{Leasing, Limit, Policy},
        model::Unit,
        testing::scripted_key,
    };

    /// The number of charges in each access, for requests of these sizes on one scripted key.
    fn access_sizes(requests: &[usize], has_leases: bool) -> Vec<usize> {
        let limit = Limit {
            algorithm: Algorithm::Gcra { burst: 1 },
            ..Limit::fixed(1, Unit::Day)
        };
        let leasing = Leasing {
            key: "request".into(),
            time: 1,
        };
        let policy = Arc::new(match has_leases {
            true => Policy::leased([limit], leasing),
            false => Policy::new([limit], None),
        });
        let charge = Charge::new(scripted_key("key"), policy, Op::Hit(1), 0);
        let (mut batch, mut callers) = (Batch::default(), Vec::new());
        for size in requests {
            let (job, caller) = Job::new(Envelope::all(
                vec![charge.clone(); *size],
                Routing::default(),
            ));
            batch.admit(job);
            callers.push(caller);
        }
        batch.merge(&mut Merger::default(), |_| false);
        let size = |access| batch.charges(access).count();
        batch.accesses.iter().map(size).collect()
    }

    #[test]
    fn a_busy_key_is_split_but_not_within_a_request_on_leases() {
        let most = MOST_SCRIPT_WORK - KEY_WORK;
        assert_eq!(access_sizes(&[1; 100], false), [100]);
        assert_eq!(access_sizes(&[most + 5], false), [most, 5]);
        assert_eq!(access_sizes(&[most - 1, 3, 2], true), [most + 2, 2]);
    }
}
