//! Packs whole requests into a call of `lua/transactions.lua`, and reads its reply.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{packed::Packed, script::ScriptCall, script_reply::Values};
use crate::{
    algorithm::{Answer, Commit, Op, add},
    store::{Charge, Hold, Terms, Votes},
};

/// A larger sum is not added before it is known to be due, as Lua could not take it off exactly.
const MOST_EXPECTED: u64 = 1 << 32;

/// How long an integer's key must last.
#[derive(Clone, Copy)]
pub(super) struct Expiry {
    pub seconds: u64,
    /// Its count when it was last seen to last that long. 0 if it never was.
    pub known_count: u64,
}

/// What the script needs to open a key.
enum Opening {
    Integer {
        /// What the requests add to it if all are served.
        expected: u64,
        lowest_limit: u64,
        expiry: Expiry,
    },
    Hash {
        /// One with leases, if any of its charges has one.
        policy: u64,
        op: Op,
    },
}

/// Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct Transactions {
    /// The index of each key among those of the call.
    indexes: HashMap<Bytes, usize>,
    openings: Vec<Opening>,
    requests: Packed,
    /// These two are for the request that is being added.
    terms: Packed,
    hits: Packed,
}

impl Transactions {
    /// `expiry_of` is asked about each plain charge, with its key's hash.
    pub fn add<'a>(
        &mut self,
        call: &mut ScriptCall,
        Terms { votes, may_retry }: Terms,
        charges: impl Iterator<Item = (u64, &'a Charge)>,
        mut expiry_of: impl FnMut(u64, &Charge) -> Expiry,
    ) {
        let Votes {
            has_refusal,
            has_quota,
            has_quota_with_room,
        } = votes;
        self.terms.flag(has_refusal).flag(has_quota);
        self.terms.flag(has_quota_with_room).flag(may_retry);
        let (mut size, mut are_hits, mut votes_with_room) = (0, true, votes);
        for (hash, charge) in charges {
            let hits = charge.op.addend(Commit::Served);
            let (opening, policy) = match charge.plain_limit() {
                Some(limit) => {
                    let opening = Opening::Integer {
                        expected: hits,
                        lowest_limit: limit.capacity(),
                        expiry: expiry_of(hash, charge),
                    };
                    (opening, limit.capacity())
                }
                None => {
                    let (policy, op) = (call.policy_number(charge), charge.op);
                    (Opening::Hash { policy, op }, policy)
                }
            };
            let index = self.open(call, charge, opening);
            self.hits.number(index as u64 + 1).number(hits);

            let hold = match charge.hold {
                Hold::Nothing => 0,
                Hold::Served => 1,
                Hold::Everything => 2,
            };
            self.terms.flag(charge.role.quota).flag(charge.role.shadow);
            self.terms.number(hold).number(policy).op(charge);

            size += 1;
            are_hits &= matches!(charge.op, Op::Hit(_));
            votes_with_room = votes_with_room.with(charge.role, false);
        }
        self.requests.number(size);
        self.requests.flag(are_hits && !votes_with_room.refuse());
        self.requests.text(&[self.terms.bytes()]);
        self.requests.append(&mut self.hits);
        self.terms.clear();
    }

    /// Returns the key's index.
    fn open(&mut self, call: &mut ScriptCall, charge: &Charge, own: Opening) -> usize {
        let name = &charge.key.name;
        let index = *self.indexes.entry(name.clone()).or_insert(call.keys.len());
        match self.openings.get_mut(index) {
            Some(earlier) => earlier.join(own, charge.policy.leasing.is_some()),
            None => {
                call.keys.push(name.clone());
                self.openings.push(own);
            }
        }
        index
    }

    /// Moves all into the call, and leaves this empty for the next.
    pub fn close(&mut self, call: &mut ScriptCall) {
        let packed = &mut call.charges;
        for opening in self.openings.drain(..) {
            match opening {
                Opening::Integer {
                    expected,
                    lowest_limit,
                    expiry,
                } => packed
                    .number(if expected > MOST_EXPECTED {
                        0
                    } else {
                        expected
                    })
                    .number(lowest_limit)
                    .number(expiry.known_count)
                    .number(expiry.seconds),
                Opening::Hash { policy, op } => {
                    packed.flag(false).number(policy).detail(op).flag(false)
                }
            };
        }
        packed.append(&mut self.requests);
        self.indexes.clear();
    }
}

impl Opening {
    /// Takes in a later charge on the same key.
    fn join(&mut self, later: Self, has_leases: bool) {
        match (self, later) {
            (
                Self::Integer {
                    expected,
                    lowest_limit,
                    expiry,
                },
                Self::Integer {
                    expected: hits,
                    lowest_limit: limit,
                    expiry: own,
                },
            ) => {
                *expected = add(*expected, hits);
                *lowest_limit = limit.min(*lowest_limit);
                expiry.seconds = expiry.seconds.max(own.seconds);
                expiry.known_count = expiry.known_count.min(own.known_count);
            }
            (earlier, later) if has_leases => *earlier = later,
            _ => {}
        }
    }
}

/// Reads a reply in the order of its call. `None` means a garbled one.
pub(super) struct TransactionReply<'a> {
    values: Values<'a>,
    /// Redis's words for each key that has failed.
    errors: HashMap<Bytes, String>,
}

impl<'a> TransactionReply<'a> {
    /// `charges` are all those of the call.
    pub fn new<'c>(bytes: &'a [u8], charges: impl Iterator<Item = &'c Charge>) -> Option<Self> {
        let mut values = Values::of_list(bytes)?;
        let mut errors = HashMap::default();
        let failures = values.list_length()? / 2;
        if failures > 0 {
            let mut seen = HashSet::default();
            let names = charges.map(|charge| &charge.key.name);
            let keys = Vec::from_iter(names.filter(|name| seen.insert(*name)));
            for _ in 0..failures {
                let key = *keys.get(values.number()?.checked_sub(1)? as usize)?;
                errors.insert(key.clone(), values.text()?);
            }
        }
        Some(Self { values, errors })
    }

    pub fn error_of(&self, charge: &Charge) -> Option<&str> {
        self.errors.get(&charge.key.name).map(String::as_str)
    }

    /// The inner `None` is for a charge that was not run.
    pub fn answer(&mut self, charge: &Charge) -> Option<Option<Answer>> {
        let commit = match self.values.flag() {
            Some(false) => return Some(None),
            Some(true) => Commit::DryRun,
            None => Commit::Served,
        };
        let mut answer = match charge.key.is_plain {
            true => charge.counted(self.values.number()?, commit),
            false => self.values.answer(charge)?,
        };
        answer.is_dry_run = commit == Commit::DryRun;
        Some(Some(answer))
    }
}
