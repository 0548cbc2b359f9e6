//! Reads what a script returns, in the order of its call. `None` means a garbled reply.

use rmp::{Marker, decode};

use super::script_text::Script;
use crate::{
    algorithm::{Answer, Commit, Meters, Op, Reading},
    store::Charge,
};

/// A key's error while it has more expired leases than one call may clear.
pub(super) const SWEEPING: &str = "SWEEPING";

/// For each key, call `key_error`, and if there is none, `answer` for each of its charges.
pub(super) enum ScriptReply<'a> {
    Hits(Doubles<'a>),
    Charges(Values<'a>),
}

impl<'a> ScriptReply<'a> {
    pub fn new(script: Script, reply: &'a [u8]) -> Option<Self> {
        match script.takes_only_hits() {
            true => Some(Self::Hits(Doubles(reply))),
            false => Values::of_list(reply).map(Self::Charges),
        }
    }

    /// Redis's words, if the next key has failed.
    pub fn key_error(&mut self) -> Option<String> {
        match self {
            Self::Hits(doubles) => doubles.key_error(),
            Self::Charges(values) => values.text(),
        }
    }

    pub fn answer(&mut self, charge: &Charge) -> Option<Answer> {
        match self {
            Self::Hits(doubles) => doubles.answer(charge),
            Self::Charges(values) => values.answer(charge),
        }
    }
}

/// The reply of `lua/hits.lua`, which costs Redis half of what MessagePack would.
pub(super) struct Doubles<'a>(&'a [u8]);

impl Doubles<'_> {
    fn key_error(&mut self) -> Option<String> {
        let (first, rest) = self.0.split_first_chunk()?;
        let length = Some(-f64::from_le_bytes(*first)).filter(|length| *length > 0.0)?;
        let (text, rest) = rest.split_at_checked(length as usize)?;
        self.0 = rest;
        Some(String::from_utf8_lossy(text).into_owned())
    }

    fn number(&mut self) -> Option<u64> {
        let (first, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        let number = f64::from_le_bytes(*first);
        (number >= 0.0).then_some(number as u64)
    }

    fn answer(&mut self, charge: &Charge) -> Option<Answer> {
        let at = self.number()?;
        let reading = Reading {
            used: self.number()?,
            added: self.number()?,
            refuses: self.number()? > 0,
            reset: self.number()?,
            retry: self.number()?,
            ..Reading::default()
        };
        Some(Answer {
            at,
            is_dry_run: charge.commit == Commit::DryRun,
            ..Answer::of_one(reading)
        })
    }
}

/// The items of a MessagePack list. A read of the wrong type takes nothing.
pub(super) struct Values<'a>(&'a [u8]);

impl<'a> Values<'a> {
    pub fn of_list(reply: &'a [u8]) -> Option<Self> {
        let mut values = Self(reply);
        values.list_length().map(|_| values)
    }

    /// The list's items are the values that follow.
    pub fn list_length(&mut self) -> Option<u32> {
        self.read(|rest| decode::read_array_len(rest).ok())
    }

    pub fn text(&mut self) -> Option<String> {
        self.read(|rest| {
            let length = decode::read_str_len(rest).ok()?;
            let text = rest.split_off(..length as usize)?;
            Some(String::from_utf8_lossy(text).into_owned())
        })
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.read(|rest| decode::read_bool(rest).ok())
    }

    /// Under Dragonfly's Lua, a whole number can be a float.
    pub fn number(&mut self) -> Option<u64> {
        self.read(|rest| match Marker::from_u8(*rest.first()?) {
            Marker::F32 => Some(decode::read_f32(rest).ok()? as u64),
            Marker::F64 => Some(decode::read_f64(rest).ok()? as u64),
            _ => decode::read_int(rest).ok(),
        })
    }

    fn read<T>(&mut self, read: impl FnOnce(&mut &'a [u8]) -> Option<T>) -> Option<T> {
        let mut rest = self.0;
        let value = read(&mut rest)?;
        self.0 = rest;
        Some(value)
    }

    /// As `lua/step.lua` gives it.
    pub fn answer(&mut self, charge: &Charge) -> Option<Answer> {
        let (has_leases, has_blocks) =
            (charge.policy.leasing.is_some(), charge.policy.has_blocks());
        let mut answer = Answer {
            at: self.number()?,
            is_dry_run: charge.commit == Commit::DryRun,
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
            if has_leases {
                reading.held = self.number()?;
            }
            if has_blocks {
                reading.block = self.number()?;
            }
            answer.readings.push(reading);
        }
        if has_leases {
            answer.expired = self.number()?.try_into().ok()?;
        }
        if charge.op == Op::Snapshot {
            let meters = Meters::from_numbers(&charge.policy, || self.number())?;
            answer.snapshot = Some(Box::new(meters));
        }
        Some(answer)
    }
}
