//! The counting script's arguments and its reply. `lua/main.lua` describes both.

use std::sync::Arc;

use bytes::Bytes;
use rmp::{
    Marker, decode,
    encode::{self, ByteBuf},
};

use super::{resp::Commands, script_text::COUNTING};
use crate::{
    algorithm::{Algorithm, Answer, Commit, Limit, Meters, Op, Policy, Reading, add},
    model::{Clock, LeaseId, Micros, SECOND},
    store::Charge,
};

/// A key's error while it has more expired leases than one call may clear.
pub(super) const SWEEPING: &str = "SWEEPING";

/// MessagePack values, written to memory, which cannot fail.
#[derive(Default)]
pub(super) struct Packed {
    bytes: ByteBuf,
    /// How many there are, with a list counting as one.
    values: usize,
}

impl Packed {
    pub fn number(&mut self, number: u64) -> &mut Self {
        self.values += 1;
        encode::write_uint(&mut self.bytes, number).ok();
        self
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.values += 1;
        encode::write_str(&mut self.bytes, text).ok();
        self
    }

    pub fn flag(&mut self, flag: bool) -> &mut Self {
        self.values += 1;
        encode::write_bool(&mut self.bytes, flag).ok();
        self
    }

    fn list(&mut self, length: usize, write_items: impl FnOnce(&mut Self)) -> &mut Self {
        let before = self.values;
        encode::write_array_len(&mut self.bytes, length as u32).ok();
        write_items(self);
        debug_assert_eq!(self.values, before + length);
        self.values = before + 1;
        self
    }

    /// A list, or false.
    fn numbers(&mut self, numbers: Option<&[u64]>) -> &mut Self {
        match numbers {
            Some(numbers) => self.list(numbers.len(), |list| {
                numbers.iter().for_each(|it| _ = list.number(*it))
            }),
            None => self.flag(false),
        }
    }

    /// Moves the contents of `other` to the end of this.
    pub fn append(&mut self, other: &mut Self) -> &mut Self {
        self.bytes.as_mut_vec().append(other.bytes.as_mut_vec());
        self.values += std::mem::take(&mut other.values);
        self
    }

    /// As text, since Lua's numbers are too short for an id.
    fn lease(&mut self, LeaseId(id): LeaseId, call: u32) -> &mut Self {
        self.list(2, |list| {
            _ = list.text(&format!("{id:016x}")).number(call.into())
        })
    }

    /// The operation, the commit, the amount and the detail that `lua/step.lua` takes.
    pub fn op(&mut self, charge: &Charge) {
        let commit = match charge.commit {
            Commit::Alone => 1,
            Commit::Trial => 2,
            Commit::Refused => 3,
            Commit::Unserved => 4,
            Commit::Served => 5,
        };
        let (code, amount) = match charge.op {
            Op::Hit(hits) => (1, hits),
            Op::UpTo(hits) => (2, hits),
            Op::Take { hits, .. } => (3, hits),
            Op::Release(_) => (4, 0),
            Op::Undo { .. } => (5, 0),
            Op::Refund(amount) => (6, amount),
            Op::GiveBack { hits, .. } => (7, hits),
            Op::Late { hits, .. } => (8, hits),
            Op::Snapshot => (9, 0),
            // A reset is no work for the script, but a DEL.
            Op::Reset => (1, 0),
        };
        self.number(code).number(commit).number(amount);
        match charge.op {
            Op::Take { lease, call, .. } => self.lease(lease, call),
            Op::Undo { lease, call } => self.lease(lease, call.unwrap_or(0)),
            Op::Release(lease) => self.lease(lease, 0),
            Op::GiveBack { at: time, .. } | Op::Late { age: time, .. } => self.number(time),
            _ => self.number(0),
        };
    }

    fn policy(&mut self, charge: &Charge) {
        match &charge.policy.leasing {
            Some(leasing) => self.number(leasing.time),
            None => self.flag(false),
        };
        self.number(charge.policy.limits.len() as u64);
        for limit in &charge.policy.limits {
            self.limit(limit, charge);
        }
    }

    fn limit(&mut self, limit: &Limit, charge: &Charge) {
        let seconds = limit.window() / SECOND;
        let (field, slices) = match limit.algorithm {
            Algorithm::FixedWindow => (format!("f{seconds}"), 0),
            Algorithm::SlidingLog => (format!("l{seconds}"), 0),
            Algorithm::SlidingWindow { slices } => (format!("w{seconds}/{slices}"), slices),
            Algorithm::Gcra { .. } => (format!("g{seconds}"), 0),
            Algorithm::InFlight => (String::new(), 0),
        };
        let edges = limit.edges_near(charge.now);
        match limit.is_in_flight() {
            true => self.flag(false),
            false => self.text(limit.algorithm.name()),
        };
        self.text(&field);
        self.number(limit.window())
            .number(limit.requests)
            .number(limit.capacity());
        self.number(slices.into())
            .number(add(limit.capacity(), limit.requests));
        self.text(limit.charging.name());
        self.numbers(edges.as_ref().map(|edges| &edges[..]));
        self.numbers(limit.blocks.as_deref());
    }
}

/// Whether the script can take its short way: a hit or a trial, on one limit.
fn is_simple(charge: &Charge) -> bool {
    charge.policy.limits.len() == 1
        && !charge.policy.has_guards()
        && matches!(
            (charge.op, charge.commit),
            (Op::Hit(_), Commit::Alone | Commit::Trial)
        )
}

/// One call of the script, for any number of keys. Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct ScriptCall {
    pub keys: Vec<Bytes>,
    policies: Vec<Arc<Policy>>,
    packed_policies: Packed,
    /// What follows the policies.
    pub packed_keys: Packed,
    /// `None` while it has no key that needs one.
    clock: Option<Clock>,
    /// How many transactions it has, in place of each key's charges.
    pub transactions: u64,
    argument: Packed,
}

impl ScriptCall {
    /// Adds the charges on one key, which are applied in order, in one read and one write.
    pub fn add_key<'a>(&mut self, charges: impl Iterator<Item = &'a Charge> + Clone) {
        let count = charges.clone().count();
        let mut charges = charges.peekable();
        let Some(&first) = charges.peek() else { return };
        self.keys.push(first.key.name.clone());

        let mut are_simple = true;
        for charge in charges {
            are_simple &= is_simple(charge) && charge.policy == first.policy;
            let policy = self.policy_number(charge);
            self.argument.number(policy).op(charge);
        }
        self.packed_keys.number(count as u64).flag(are_simple);
        self.packed_keys.append(&mut self.argument);
    }

    /// Counts from 1, as Lua does.
    pub fn policy_number(&mut self, charge: &Charge) -> u64 {
        self.clock.get_or_insert_with(|| charge.clock.clone());
        let mut policies = self.policies.iter();
        if let Some(index) = policies.position(|policy| *policy == charge.policy) {
            return index as u64 + 1;
        }
        self.packed_policies.policy(charge);
        self.policies.push(charge.policy.clone());
        self.policies.len() as u64
    }

    /// Writes the command, and leaves this empty for the next.
    ///
    /// `with_source` sends the whole text, which also loads it: proxies do not pass SCRIPT LOAD on.
    /// The script reads Redis's clock, unless `own_clock` is set or the limiter has a test clock.
    pub fn write(&mut self, commands: &mut Commands, with_source: bool, own_clock: bool) {
        let (clock, is_exact): (Micros, _) = match self.clock.take() {
            Some(clock) if own_clock || clock.leads_store() => (clock.now(), clock.leads_store()),
            Some(_) => (0, false),
            None => (1, true),
        };
        let length = 4 + self.packed_policies.values + self.packed_keys.values;
        self.argument.list(length, |list| {
            list.number(clock)
                .flag(is_exact)
                .number(std::mem::take(&mut self.transactions));
            list.number(self.policies.len() as u64);
            list.append(&mut self.packed_policies)
                .append(&mut self.packed_keys);
        });

        let (name, script) = if with_source {
            ("EVAL", &COUNTING.source)
        } else {
            ("EVALSHA", &COUNTING.digest)
        };
        commands.start(name, 3 + self.keys.len());
        commands
            .bytes(script.as_bytes())
            .number(self.keys.len() as u64);
        for key in self.keys.drain(..) {
            commands.bytes(&key);
        }
        commands.bytes(self.argument.bytes.as_slice());

        self.argument.bytes.as_mut_vec().clear();
        self.argument.values = 0;
        self.policies.clear();
    }
}

/// Reads a reply in the order of its call: for each key, `key_error`, and if there is none,
/// `answer` for each of its charges. `None` from `new` or `answer` means a garbled reply.
pub(super) struct ScriptReply<'a>(&'a [u8]);

impl<'a> ScriptReply<'a> {
    pub fn new(mut reply: &'a [u8]) -> Option<Self> {
        decode::read_array_len(&mut reply).ok()?;
        Some(Self(reply))
    }

    /// Redis's words, if the next key has failed.
    pub fn key_error(&mut self) -> Option<String> {
        let mut rest = self.0;
        let length = decode::read_str_len(&mut rest).ok()?;
        let (text, rest) = rest.split_at_checked(length as usize)?;
        self.0 = rest;
        Some(String::from_utf8_lossy(text).into_owned())
    }

    pub fn answer(&mut self, charge: &Charge) -> Option<Answer> {
        let has_guards = charge.policy.has_guards();
        let mut answer = Answer {
            at: self.number()?,
            is_trial: charge.commit == Commit::Trial,
            ..Answer::default()
        };
        for _ in &charge.policy.limits {
            let mut reading = Reading {
                used: self.number()?,
                added: self.number()?,
                refuses: self.flag()?,
                reset: self.number()?,
                retry: self.number()?,
                ..Reading::default()
            };
            if has_guards {
                (reading.held, reading.block) = (self.number()?, self.number()?);
            }
            answer.readings.push(reading);
        }
        if has_guards {
            answer.expired = self.number()?.try_into().ok()?;
        }
        if charge.op == Op::Snapshot {
            let meters = Meters::from_numbers(&charge.policy, || self.number())?;
            answer.snapshot = Some(Box::new(meters));
        }
        Some(answer)
    }

    pub fn flag(&mut self) -> Option<bool> {
        let mut rest = self.0;
        let flag = decode::read_bool(&mut rest).ok()?;
        self.0 = rest;
        Some(flag)
    }

    /// Under Dragonfly's Lua, a whole number can be a float.
    pub fn number(&mut self) -> Option<u64> {
        match Marker::from_u8(*self.0.first()?) {
            Marker::F32 => Some(decode::read_f32(&mut self.0).ok()? as u64),
            Marker::F64 => Some(decode::read_f64(&mut self.0).ok()? as u64),
            _ => decode::read_int(&mut self.0).ok(),
        }
    }
}
