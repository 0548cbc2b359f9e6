//! Packs whole requests into a call of the script, and reads its reply. `lua/transaction.lua`
//! describes both.

use bytes::Bytes;
use foldhash::HashMap;

use super::script::{Packed, ScriptCall, ScriptReply};
use crate::{
    algorithm::{Answer, Commit, add},
    store::{Charge, Hold, Terms},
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

/// Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct Transactions {
    /// The place of each key among those of the call.
    places: HashMap<Bytes, usize>,
    /// For each key that is an integer, what the requests add to it if all are served.
    integers: Vec<Option<(u64, Expiry)>>,
    packed: Packed,
    count: u64,
}

impl Transactions {
    /// `expiry_of` is asked about each plain charge, with its key's hash.
    pub fn add<'a>(
        &mut self,
        call: &mut ScriptCall,
        terms: Terms,
        charges: impl Iterator<Item = (u64, &'a Charge)> + Clone,
        mut expiry_of: impl FnMut(u64, &Charge) -> Expiry,
    ) {
        let Terms { votes, may_retry } = terms;
        self.count += 1;
        self.packed
            .number(charges.clone().count() as u64)
            .flag(votes.has_refusal);
        self.packed
            .flag(votes.has_quota)
            .flag(votes.has_quota_with_room)
            .flag(may_retry);
        for (hash, charge) in charges {
            let place = self.place_of(call, charge);
            let policy = match charge.policy.limits.first().filter(|_| charge.key.is_plain) {
                Some(limit) => {
                    self.expect(place, charge, expiry_of(hash, charge));
                    limit.capacity()
                }
                None => call.policy_number(charge),
            };
            let hold = match charge.hold {
                Hold::Nothing => 0,
                Hold::Served => 1,
                Hold::Everything => 2,
            };
            self.packed
                .number(place as u64 + 1)
                .flag(charge.role.quota)
                .flag(charge.role.shadow);
            self.packed.number(hold).number(policy).op(charge);
        }
    }

    fn place_of(&mut self, call: &mut ScriptCall, charge: &Charge) -> usize {
        *self
            .places
            .entry(charge.key.name.clone())
            .or_insert_with(|| {
                call.keys.push(charge.key.name.clone());
                self.integers.push(None);
                call.keys.len() - 1
            })
    }

    fn expect(&mut self, place: usize, charge: &Charge, own: Expiry) {
        let (sum, expiry) = self.integers[place].get_or_insert((0, own));
        *sum = add(*sum, charge.op.addend(Commit::Served));
        expiry.seconds = expiry.seconds.max(own.seconds);
        expiry.known_count = expiry.known_count.min(own.known_count);
    }

    /// Moves all into the call, and leaves this empty for the next.
    pub fn close(&mut self, call: &mut ScriptCall) {
        let packed = &mut call.packed_keys;
        for integer in self.integers.drain(..) {
            match integer {
                Some((sum, expiry)) => {
                    packed.number(if sum > MOST_EXPECTED { 0 } else { sum });
                    packed.number(expiry.seconds).number(expiry.known_count)
                }
                None => packed.flag(false).flag(false).flag(false),
            };
        }
        packed.append(&mut self.packed);
        call.transactions = std::mem::take(&mut self.count);
        self.places.clear();
    }
}

/// Reads a reply in the order of its call. `None` means a garbled one.
pub(super) struct TransactionReply<'a> {
    reply: ScriptReply<'a>,
    /// Redis's words for each key that has failed.
    errors: HashMap<Bytes, String>,
}

impl<'a> TransactionReply<'a> {
    /// `charges` are all those of the call.
    pub fn new<'c>(bytes: &'a [u8], charges: impl Iterator<Item = &'c Charge>) -> Option<Self> {
        let mut reply = ScriptReply::new(bytes)?;
        // Each key has false or a text, and a number follows the last.
        let mut of_keys = Vec::new();
        while let Some(error) = reply
            .key_error()
            .map(Some)
            .or_else(|| reply.flag().map(|_| None))
        {
            of_keys.push(error);
        }
        let mut errors = HashMap::default();
        if of_keys.iter().any(Option::is_some) {
            let mut seen = foldhash::HashSet::default();
            let keys = charges
                .map(|it| it.key.name.clone())
                .filter(|key| seen.insert(key.clone()));
            errors.extend(
                keys.zip(of_keys)
                    .filter_map(|(key, error)| Some((key, error?))),
            );
        }
        Some(Self { reply, errors })
    }

    pub fn error_of(&self, charge: &Charge) -> Option<&str> {
        self.errors.get(&charge.key.name).map(String::as_str)
    }

    /// The inner `None` is for a charge that was not run.
    pub fn answer(&mut self, charge: &Charge) -> Option<Option<Answer>> {
        let commit = match self.reply.number()? {
            0 => return Some(None),
            1 => Commit::Trial,
            _ => Commit::Served,
        };
        let mut answer = match charge.key.is_plain {
            true => charge.counted(self.reply.number()?, commit),
            false => self.reply.answer(charge)?,
        };
        answer.is_trial = commit == Commit::Trial;
        Some(Some(answer))
    }
}
