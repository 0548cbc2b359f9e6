//! The counting script: its text, its arguments and its reply. `lua/meters.lua` describes both.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use rmp::{
    Marker, decode,
    encode::{self, ByteBuf},
};

use super::resp::Commands;
use crate::{
    algorithm::{
        Algorithm, Charging, Limit, Op, Policy, Reading, Ruling, Snapshot, Tally, Window, add,
    },
    clock::{Clock, Micros, SECOND},
    descriptor::LeaseId,
    store::{Answer, Charge},
};

const MODULES: [(&str, &str); 9] = [
    ("step", include_str!("lua/step.lua")),
    ("block", include_str!("lua/block.lua")),
    ("leases", include_str!("lua/leases.lua")),
    ("in_flight", include_str!("lua/in_flight.lua")),
    ("hash", include_str!("lua/hash.lua")),
    ("fixed_window", include_str!("lua/fixed_window.lua")),
    ("gcra", include_str!("lua/gcra.lua")),
    ("sliding_log", include_str!("lua/sliding_log.lua")),
    ("sliding_window", include_str!("lua/sliding_window.lua")),
];
const MAIN: &str = include_str!("lua/meters.lua");

pub(super) struct Script {
    pub source: String,
    pub digest: String,
}

/// Redis has no `require`, so each file becomes a function.
pub(super) static COUNTING: LazyLock<Script> = LazyLock::new(|| {
    let mut source = String::from("local modules = {}\n");
    for (name, text) in MODULES {
        source += &format!("modules.{name} = function(...)\n{}end\n", compact(text));
    }
    source += &format!("return (function(...)\n{}end)(modules)\n", compact(MAIN));
    let digest = sha1_smol::Sha1::from(&source).digest().to_string();
    Script { source, digest }
});

/// Behind a proxy the whole text may be sent often, so it goes without comments and indentation.
fn compact(lua: &str) -> String {
    let lines = lua.lines().map(str::trim_start);
    let code = lines.filter(|line| !line.is_empty() && !line.starts_with("--"));
    code.flat_map(|line| [line, "\n"]).collect()
}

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

    fn numbers(&mut self, numbers: &[u64]) {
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

    fn limit(&mut self, limit: &Limit, charge: &Charge) {
        let seconds = limit.window() / SECOND;
        let (field, parameter) = match limit.algorithm {
            Algorithm::FixedWindow => (format!("f{seconds}"), None),
            Algorithm::InFlight => ("i".into(), None),
            Algorithm::SlidingLog => (format!("l{seconds}"), None),
            Algorithm::SlidingWindow { slices } => (
                format!("w{seconds}/{slices}"),
                Some(("slices", slices.into())),
            ),
            Algorithm::Gcra { burst } => (
                format!("g{seconds}"),
                Some(("cap", add(burst, limit.requests))),
            ),
        };
        let edges = Window::edges_near(charge.now, limit, charge.calendar_months);
        let always = limit.charging == Charging::Always;
        let optional = [
            parameter.is_some(),
            edges.is_some(),
            limit.blocks.is_some(),
            always,
        ];
        let length = 5 + optional.into_iter().map(u32::from).sum::<u32>();

        encode::write_map_len(&mut self.0, length).ok();
        self.text("algorithm").text(limit.algorithm.name());
        self.text("field").text(&field);
        self.text("window").number(limit.window());
        self.text("requests").number(limit.requests);
        self.text("capacity").number(limit.capacity());
        if let Some((name, value)) = parameter {
            self.text(name).number(value);
        }
        if let Some(edges) = edges {
            self.text("edges").numbers(&edges);
        }
        if let Some(lengths) = &limit.blocks {
            self.text("blocks").numbers(lengths);
        }
        if always {
            self.text("always").number(1);
        }
    }
}

/// One call of the script, for any number of keys. Its buffers are reused from call to call.
#[derive(Default)]
pub(super) struct ScriptCall {
    keys: Vec<Bytes>,
    policies: Vec<Arc<Policy>>,
    packed_policies: Packed,
    packed_charges: Packed,
    /// The length of the flat list of charges.
    numbers: usize,
    clock: Clock,
    argument: Packed,
}

impl ScriptCall {
    /// Adds the charges on one key, which are applied in order, in one read and one write.
    pub fn add_key<'a>(&mut self, charges: impl ExactSizeIterator<Item = &'a Charge>) {
        let mut charges = charges.peekable();
        let Some(first) = charges.peek() else { return };
        self.keys.push(first.key.clone());
        self.clock = first.clock.clone();
        self.packed_charges.number(charges.len() as u64);
        self.numbers += 1 + 4 * charges.len();
        for charge in charges {
            let policy = self.policy_number(charge);
            self.packed_charges.number(policy).op(charge.op);
        }
    }

    /// Counts from 1, as Lua does.
    fn policy_number(&mut self, charge: &Charge) -> u64 {
        let mut policies = self.policies.iter();
        if let Some(index) = policies.position(|policy| *policy == charge.policy) {
            return index as u64 + 1;
        }
        let lease_time = charge.policy.leasing.as_ref().map_or(0, |it| it.time);
        self.packed_policies
            .list(1 + charge.policy.limits.len())
            .number(lease_time);
        for limit in &charge.policy.limits {
            self.packed_policies.limit(limit, charge);
        }
        self.policies.push(charge.policy.clone());
        self.policies.len() as u64
    }

    /// Writes the command, and leaves this empty for the next.
    ///
    /// `with_source` sends the whole text, which also loads it: proxies do not pass SCRIPT LOAD on.
    /// The script reads Redis's clock, unless `own_clock` is set or the limiter has a test clock.
    pub fn write(&mut self, commands: &mut Commands, with_source: bool, own_clock: bool) {
        let clock: Micros = match self.clock {
            Clock::System if !own_clock => 0,
            _ => self.clock.now(),
        };
        self.argument
            .list(self.policies.len())
            .append(&mut self.packed_policies);
        self.argument
            .list(self.numbers)
            .append(&mut self.packed_charges);
        self.argument.number(clock);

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
        self.numbers = 0;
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
