//! The MessagePack values that the scripts take. The Lua files name each one's place.

use rmp::encode::{self, ByteBuf};

use crate::{
    algorithm::{Algorithm, Charging, Commit, Limit, Op, Policy, add},
    model::{LeaseId, Micros, SECOND, hex},
    store::Charge,
};

/// Values written to memory, which cannot fail.
#[derive(Default)]
pub(super) struct Packed {
    bytes: ByteBuf,
    /// How many there are, with a list counting as one.
    pub values: usize,
}

impl Packed {
    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_slice()
    }

    pub fn clear(&mut self) {
        self.bytes.as_mut_vec().clear();
        self.values = 0;
    }

    pub fn number(&mut self, number: u64) -> &mut Self {
        self.values += 1;
        encode::write_uint(&mut self.bytes, number).ok();
        self
    }

    /// One string, of these pieces. Lua's strings hold any bytes.
    pub fn text(&mut self, pieces: &[&[u8]]) -> &mut Self {
        self.values += 1;
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        encode::write_str_len(&mut self.bytes, length as u32).ok();
        for piece in pieces {
            self.bytes.as_mut_vec().extend_from_slice(piece);
        }
        self
    }

    pub fn flag(&mut self, flag: bool) -> &mut Self {
        self.values += 1;
        encode::write_bool(&mut self.bytes, flag).ok();
        self
    }

    pub fn list(&mut self, length: usize, write_items: impl FnOnce(&mut Self)) -> &mut Self {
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

    /// The operation, the commit, the amount, the detail and the call that `lua/step.lua` takes.
    pub fn op(&mut self, charge: &Charge) {
        let commit = match charge.commit {
            Commit::Alone => 1,
            Commit::DryRun => 2,
            Commit::Refused => 3,
            Commit::Unserved => 4,
            Commit::Served => 5,
        };
        let (code, amount, call) = match charge.op {
            Op::Hit(hits) => (1, hits, 0),
            Op::UpTo(hits) => (2, hits, 0),
            Op::Take { hits, call, .. } => (3, hits, call),
            Op::Release(_) => (4, 0, 0),
            Op::Undo { call, .. } => (5, 0, call.unwrap_or(0)),
            Op::Refund(amount) => (6, amount, 0),
            Op::GiveBack { hits, .. } => (7, hits, 0),
            Op::Late { hits, .. } => (8, hits, 0),
            Op::Snapshot => (9, 0, 0),
            // A reset is no work for a script, but a DEL.
            Op::Reset => (1, 0, 0),
        };
        self.number(code).number(commit).number(amount);
        self.detail(charge.op).number(call.into());
    }

    pub fn detail(&mut self, op: Op) -> &mut Self {
        match op {
            // As text, since Lua's numbers are too short for an id.
            Op::Take { lease, .. } | Op::Undo { lease, .. } | Op::Release(lease) => {
                let LeaseId(id) = lease;
                self.text(&[hex::encode(&id.to_be_bytes()).as_bytes()])
            }
            Op::GiveBack { at: time, .. } | Op::Late { age: time, .. } => self.number(time),
            _ => self.number(0),
        }
    }

    /// As `lua/policies.lua` takes it.
    pub fn policy(&mut self, policy: &Policy, now: Micros) {
        match &policy.leasing {
            Some(leasing) => self.number(leasing.time),
            None => self.flag(false),
        };
        self.number(policy.limits.len() as u64);
        for limit in &policy.limits {
            self.limit(limit, now);
            match limit.is_in_flight() {
                true => self.flag(false),
                false => self.text(&[limit.algorithm.name().as_bytes()]),
            };
            self.numbers(limit.blocks.as_deref());
        }
    }

    /// The eight values that a meter takes.
    pub fn limit(&mut self, limit: &Limit, now: Micros) {
        let (mut window_digits, mut slice_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        let seconds = window_digits.format(limit.window() / SECOND).as_bytes();
        let mut slices = 0;
        match limit.algorithm {
            Algorithm::FixedWindow => self.text(&[b"f", seconds]),
            Algorithm::SlidingLog => self.text(&[b"l", seconds]),
            Algorithm::SlidingWindow { slices: stated } => {
                slices = stated;
                self.text(&[b"w", seconds, b"/", slice_digits.format(slices).as_bytes()])
            }
            Algorithm::Gcra { .. } => self.text(&[b"g", seconds]),
            Algorithm::InFlight => self.text(&[]),
        };
        self.number(limit.window()).number(limit.requests);
        self.number(limit.capacity()).number(slices.into());
        // The most that GCRA keeps as debt.
        self.number(add(limit.capacity(), limit.requests));
        self.number(match limit.charging {
            Charging::Always => 1,
            Charging::Admitted => 2,
            Charging::Served => 3,
        });
        self.numbers(limit.edges_near(now).as_ref().map(|edges| &edges[..]));
    }
}
