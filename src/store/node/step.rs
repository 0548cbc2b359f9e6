//! Merges a batch's charges on each key into steps.

use std::hash::BuildHasher;

use foldhash::{HashMap, quality::RandomState};

use super::job::Entry;
use crate::{
    algorithm::{Algorithm, Op, Window, add},
    store::Charge,
};

/// What one script may be given, where a limit of GCRA on one charge is 1. This keeps Redis for a
/// millisecond or two.
pub(in crate::store) const MOST_SCRIPT_WORK: usize = 384;
/// For reading and writing a key.
const KEY_WORK: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum StepKind {
    /// Add the merged hits of one or more charges to an integer. Zero only reads it.
    Add(u64),
    Refund(u64),
    Delete,
    Expire,
    Script,
}

/// One operation on one key, which stands for one or more charges.
#[derive(Clone, Copy)]
pub(in crate::store) struct Step {
    pub kind: StepKind,
    pub asking: bool,
    /// It must have a script call to itself.
    pub alone: bool,
    /// An earlier step of the batch is on the same key, and must run first.
    pub follows: bool,
    /// Of the key, with a seed that is the node's own.
    pub hash: u64,
    /// The longest window among the charges on an integer.
    pub window: Window,
    /// What it costs a script.
    pub work: usize,
    /// The entries of its first and its last charge, and how many it has.
    pub(super) first: usize,
    last: usize,
    pub(super) charges: usize,
}

impl Step {
    /// Takes in the next step on the same key, if one operation can do both. That has a bound on
    /// its work, unless the two `must_stay_together`.
    fn absorb(&mut self, later: &Self, must_stay_together: bool) -> bool {
        let work = self.work + later.work.saturating_sub(KEY_WORK);
        let fits = must_stay_together || work <= MOST_SCRIPT_WORK;
        self.kind = match (self.kind, later.kind) {
            _ if self.asking != later.asking => return false,
            (StepKind::Add(sum), StepKind::Add(addend)) => StepKind::Add(add(sum, addend)),
            (StepKind::Expire, StepKind::Expire) => StepKind::Expire,
            (StepKind::Script, StepKind::Script) if fits => StepKind::Script,
            _ => return false,
        };
        self.alone |= later.alone;
        self.window.end = self.window.end.max(later.window.end);
        self.work = work;
        self.last = later.last;
        self.charges += 1;
        true
    }
}

fn script_work(charge: &Charge) -> usize {
    let work_of = |algorithm| match algorithm {
        Algorithm::SlidingWindow { slices } => 1 + slices as usize / 8,
        // Its entries are fields of their own.
        Algorithm::SlidingLog | Algorithm::InFlight => 8,
        _ => 1,
    };
    let limits = charge.policy.limits.iter();
    limits.map(|limit| work_of(limit.algorithm)).sum()
}

/// The steps of a batch, and for each entry the next of its step.
pub(super) struct Steps<'a> {
    pub steps: &'a mut Vec<Step>,
    pub next: &'a mut Vec<Option<usize>>,
}

#[derive(Default)]
pub(super) struct Planner {
    hasher: RandomState,
    /// The latest step on each key, by the key's hash.
    latest: HashMap<u64, usize>,
}

impl Planner {
    /// `requests` gives how many of the entries each request has, and `is_integer` which charges
    /// the node counts in a bare integer.
    pub fn plan(
        &mut self,
        entries: &[Entry],
        requests: impl Iterator<Item = usize>,
        is_integer: impl Fn(&Charge) -> bool,
        mut planned: Steps,
    ) {
        planned.next.resize(entries.len(), None);
        let mut start = 0;
        for length in requests {
            for (index, entry) in (start..).zip(&entries[start..start + length]) {
                // A job that is sent again keeps the answers that it has.
                if entry.answer.is_none() {
                    let step = self.step_for(entry, index, is_integer(&entry.charge));
                    self.place(step, entries, start, &mut planned);
                }
            }
            start += length;
        }
        self.latest.clear();
    }

    fn place(&mut self, mut step: Step, entries: &[Entry], request: usize, planned: &mut Steps) {
        if entries.len() > 1 {
            let latest = self.latest.entry(step.hash).or_insert(planned.steps.len());
            if let Some(open) = planned.steps.get_mut(*latest) {
                let previous = open.last;
                let is_same_key = entries[open.first].charge.key == entries[step.first].charge.key;
                // A request's release and its charge are one step, within a generous bound.
                let has_leases = entries[step.first].charge.policy.leasing.is_some();
                let must_stay_together =
                    has_leases && previous >= request && open.work < 4 * MOST_SCRIPT_WORK;
                if is_same_key && open.absorb(&step, must_stay_together) {
                    planned.next[previous] = Some(step.first);
                    return;
                }
                step.follows = true;
                *latest = planned.steps.len();
            }
        }
        planned.steps.push(step);
    }

    fn step_for(&self, entry: &Entry, index: usize, is_integer: bool) -> Step {
        let charge = &entry.charge;
        let kind = match charge.op {
            _ if entry.mode.expire_only => StepKind::Expire,
            Op::Reset => StepKind::Delete,
            _ if !is_integer => StepKind::Script,
            Op::Refund(amount) => StepKind::Refund(amount),
            op => StepKind::Add(op.addend()),
        };
        let (window, work) = if is_integer {
            (charge.window(), 0)
        } else {
            (Window::default(), KEY_WORK + script_work(charge))
        };
        // A plain key names its window, and memcached adds it to any other integer's.
        let hash = if charge.policy.plain {
            self.hasher.hash_one(&*charge.key)
        } else {
            self.hasher.hash_one((&*charge.key, window.end))
        };
        Step {
            kind,
            asking: entry.mode.asking,
            alone: entry.mode.alone,
            follows: false,
            hash,
            window,
            work,
            first: index,
            last: index,
            charges: 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{super::Mode, *};
    use crate::{
        algorithm::{Leasing, Limit, Policy},
        model::Unit,
    };

    /// The number of charges in each step, for requests of these sizes on one scripted key.
    fn step_sizes(requests: &[usize], has_leases: bool) -> Vec<usize> {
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
        let entry = |_| Entry {
            charge: Charge::new("key".into(), policy.clone(), Op::Hit(1), 0),
            mode: Mode::default(),
            answer: None,
        };
        let entries: Vec<_> = (0..requests.iter().sum::<usize>()).map(entry).collect();
        let mut steps = Vec::new();
        let planned = Steps {
            steps: &mut steps,
            next: &mut Vec::new(),
        };
        Planner::default().plan(&entries, requests.iter().copied(), |_| false, planned);
        steps.iter().map(|step| step.charges).collect()
    }

    #[test]
    fn a_busy_key_is_split_but_not_within_a_request_on_leases() {
        let most = MOST_SCRIPT_WORK - KEY_WORK;
        assert_eq!(step_sizes(&[1; 100], false), [100]);
        assert_eq!(step_sizes(&[most + 5], false), [most, 5]);
        assert_eq!(step_sizes(&[most - 1, 3, 2], true), [most + 2, 2]);
    }
}
