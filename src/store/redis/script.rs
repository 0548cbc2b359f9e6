//! The counting script's arguments and its reply. `lua/main.lua` describes both.

use std::sync::Arc;

use bytes::Bytes;
use rmp::{
    Marker, decode,
    encode::{self, ByteBuf},
};

use super::{resp::Commands, script_text::COUNTING};
use crate::{
    algorithm::{
        Algorithm, Charging, Limit, Op, Policy, Reading, Ruling, Snapshot, Tally, Window, add,
    },
    model::{Clock, LeaseId, Micros, SECOND},
    store::{Answer, Charge},
};

/// MessagePack, written to memory, which cannot fail.
#[derive(Default)]
struct Packed(ByteBuf);

impl Packed {
    fn number(&mut self, number: u64) -> &mut Self {
        encode::write_uint(&mut self.0, number).ok();
        self
    }

    fn text(&mut self, text: &str) -> &mut Self {
        encode::write_str(&mut self.0, text).ok();
        self
    }

    fn list(&mut self, length: usize) -> &mut Self {
        encode::write_array_len(&mut self.0, length as u32).ok();
        self
    }

    /// A list, or false.
    fn numbers(&mut self, numbers: Option<&[u64]>) {
        let Some(numbers) = numbers else {
            self.flag(false);
            return;
        };
        self.list(numbers.len());
        for number in numbers {
            self.number(*number);
        }
    }

    /// As text, since Lua's numbers are too short for an id.
    fn lease(&mut self, LeaseId(id): LeaseId, call: u32) -> &mut Self {
        self.list(2).text(&format!("{id:016x}")).number(call.into())
    }

    /// The code, the amount and the detail that `lua/step.lua` takes.
    fn op(&mut self, op: Op) {
        match op {
            Op::Hit(hits) => self.number(1).number(hits).number(0),
            Op::Trial(hits) => self.number(2).number(hits).number(0),
            Op::Refused(hits) => self.number(3).number(hits).number(0),
            Op::UpTo(hits) => self.number(4).number(hits).number(0),
            Op::Take { lease, hits, call } => self.number(5).number(hits).lease(lease, call),
            Op::Refund(amount) => self.number(6).number(amount).number(0),
            Op::Late { hits, age } => self.number(7).number(hits).number(age),
            Op::Snapshot => self.number(8).number(0).number(0),
            Op::Release(lease) => self.number(9).number(0).lease(lease, 0),
            Op::Undo { lease, call } => self.number(10).number(0).lease(lease, call.unwrap_or(0)),
            // A reset is no work for the script, but a DEL.
            Op::Reset => self.number(2).number(0).number(0),
        };
    }

    /// Moves the contents of `other` to the end of this.
    fn append(&mut self, other: &mut Self) {
        self.0.as_mut_vec().append(other.0.as_mut_vec());
    }

    fn flag(&mut self, flag: bool) -> &mut Self {
        encode::write_bool(&mut self.0, flag).ok();
        self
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
            Algorithm::InFlight => ("i".into(), 0),
        };
        let edges = Window::edges_near(charge.now, limit, charge.calendar_months);
        self.text(limit.algorithm.name()).text(&field);
        self.number(limit.window())
            .number(limit.requests)
            .number(limit.capacity());
        self.number(slices.into())
            .number(add(limit.capacity(), limit.requests));
        self.flag(limit.charging == Charging::Always);
        self.numbers(edges.as_ref().map(|edges| &edges[..]));
        self.numbers(limit.blocks.as_deref());
    }
}

/// Whether the script can take its short way: a hit or a trial, on one limit.
fn is_simple(charge: &Charge) -> bool {
    charge.policy.limits.len() == 1
        && !charge.policy.has_guards()
        && matches!(charge.op, Op::Hit(_) | Op::Trial(_) | Op::Refused(_))
}

/// One call of the script, for any number of keys. Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct ScriptCall {
    keys: Vec<Bytes>,
    policies: Vec<Arc<Policy>>,
    packed_policies: Packed,
    packed_keys: Packed,
    clock: Clock,
    argument: Packed,
}

impl ScriptCall {
    /// Adds the charges on one key, which are applied in order, in one read and one write.
    pub fn add_key<'a>(&mut self, charges: impl ExactSizeIterator<Item = &'a Charge>) {
        let count = charges.len();
        let mut charges = charges.peekable();
        let Some(&first) = charges.peek() else { return };
        self.keys.push(first.key.clone());
        self.clock = first.clock.clone();

        let mut are_simple = true;
        for charge in charges {
            are_simple &= is_simple(charge) && charge.policy == first.policy;
            let policy = self.policy_number(charge);
            self.argument.number(policy).op(charge.op);
        }
        self.packed_keys.number(count as u64).flag(are_simple);
        self.packed_keys.append(&mut self.argument);
    }

    /// Counts from 1, as Lua does.
    fn policy_number(&mut self, charge: &Charge) -> u64 {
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
        let clock: Micros = match own_clock || self.clock.leads_store() {
            true => self.clock.now(),
            false => 0,
        };
        self.argument
            .number(clock)
            .number(self.policies.len() as u64);
        self.argument.append(&mut self.packed_policies);
        self.argument.append(&mut self.packed_keys);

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
        commands.bytes(self.argument.0.as_slice());

        self.argument.0.as_mut_vec().clear();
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
        let mut tally = Tally::new();
        let has_guards = charge.policy.has_guards();
        for _ in &charge.policy.limits {
            let mut reading = Reading {
                used: self.number()?,
                reset: self.number()?,
                retry: self.number()?,
                ..Reading::default()
            };
            if has_guards {
                reading.ruling = match self.number()? {
                    0 => Ruling::ByCount,
                    1 => Ruling::Barred,
                    _ => Ruling::AlreadyHeld,
                };
                reading.held = self.number()?;
                reading.block = self.number()?;
                reading.expired = self.number()?.try_into().ok()?;
            }
            tally.push(reading);
        }
        let mut snapshot = None;
        if charge.op == Op::Snapshot {
            let read = Snapshot::from_numbers(&charge.policy, || self.number())?;
            snapshot = Some(Box::new(read));
        }
        Some(Answer { tally, snapshot })
    }

    /// Under Dragonfly's Lua, a whole number can be a float.
    fn number(&mut self) -> Option<u64> {
        match Marker::from_u8(*self.0.first()?) {
            Marker::F32 => Some(decode::read_f32(&mut self.0).ok()? as u64),
            Marker::F64 => Some(decode::read_f64(&mut self.0).ok()? as u64),
            _ => decode::read_int(&mut self.0).ok(),
        }
    }
}
