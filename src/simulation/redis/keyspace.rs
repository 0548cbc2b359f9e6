//! The data of a simulated Redis, and the commands on it.

use std::collections::BTreeMap;

use redis::Value;

use crate::{
    model::{Micros, SECOND},
    simulation::MILLISECOND,
};

pub type Bytes = Vec<u8>;
/// A reply, or the words of an error.
pub type Outcome = Result<Value, String>;

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stored {
    Integer(i64),
    Hash(BTreeMap<Bytes, Bytes>),
}

#[derive(Default)]
pub struct Keyspace {
    pub values: BTreeMap<Bytes, Stored>,
    /// In milliseconds since the Unix epoch.
    pub expiries: BTreeMap<Bytes, i64>,
    /// What the server's clock shows.
    pub clock: Micros,
}

pub fn is_write(name: &[u8]) -> bool {
    matches!(
        name,
        b"INCRBY" | b"EXPIRE" | b"PEXPIRE" | b"DEL" | b"HSET" | b"HDEL"
    )
}

pub fn integer(text: &[u8]) -> Result<i64, String> {
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| "ERR value is not an integer or out of range".into())
}

pub fn text(value: impl ToString) -> Value {
    Value::BulkString(value.to_string().into_bytes())
}

impl Keyspace {
    fn milliseconds(&self) -> i64 {
        (self.clock / MILLISECOND) as i64
    }

    /// Drops the key if its time is over, and says whether it did.
    pub fn expire(&mut self, key: &[u8]) -> bool {
        let now = self.milliseconds();
        self.expiries.get(key).is_some_and(|end| *end < now) && self.delete(key)
    }

    fn delete(&mut self, key: &[u8]) -> bool {
        self.expiries.remove(key);
        self.values.remove(key).is_some()
    }

    pub fn run(&mut self, command: &[Bytes]) -> Outcome {
        let [name, arguments @ ..] = command else {
            panic!("an empty command");
        };
        match (&name[..], arguments) {
            (b"TIME", []) => {
                let parts = [self.clock / SECOND, self.clock % SECOND];
                Ok(Value::Array(parts.map(text).into()))
            }
            (b"GET", [key]) => Ok(self.count(key)?.map_or(Value::Nil, text)),
            (b"INCRBY", [key, amount]) => {
                let sum = self.count(key)?.unwrap_or(0).checked_add(integer(amount)?);
                let sum = sum.ok_or("ERR increment or decrement would overflow")?;
                self.values.insert(key.clone(), Stored::Integer(sum));
                Ok(Value::Int(sum))
            }
            (b"DEL", [key]) => Ok(Value::Int(self.delete(key).into())),
            (b"EXPIRE", [key, seconds, condition @ ..]) => {
                Ok(self.set_expiry(key, 1_000 * integer(seconds)?, condition.first()))
            }
            (b"PEXPIRE", [key, length]) => Ok(self.set_expiry(key, integer(length)?, None)),
            (b"PTTL", [key]) => Ok(Value::Int(match self.expiries.get(key) {
                Some(end) => end - self.milliseconds(),
                None if self.values.contains_key(key) => -1,
                None => -2,
            })),
            ([b'H', ..], [key, rest @ ..]) => self.run_on_hash(name, key, rest),
            _ => panic!("the simulated Redis lacks {}", name.escape_ascii()),
        }
    }

    fn count(&self, key: &[u8]) -> Result<Option<i64>, String> {
        match self.values.get(key) {
            None => Ok(None),
            Some(Stored::Integer(count)) => Ok(Some(*count)),
            Some(Stored::Hash(_)) => Err(WRONG_TYPE.into()),
        }
    }

    fn set_expiry(&mut self, key: &Bytes, length: i64, condition: Option<&Bytes>) -> Value {
        let end = self.milliseconds() + length;
        let present = self.expiries.get(key);
        let is_allowed = match condition.map(Vec::as_slice) {
            None => true,
            Some(b"NX") => present.is_none(),
            Some(_greater) => present.is_some_and(|present| end > *present),
        };
        if !is_allowed || !self.values.contains_key(key) {
            return Value::Int(0);
        }
        if length <= 0 {
            self.delete(key);
        } else {
            self.expiries.insert(key.clone(), end);
        }
        Value::Int(1)
    }

    fn run_on_hash(&mut self, name: &[u8], key: &Bytes, arguments: &[Bytes]) -> Outcome {
        if !self.values.contains_key(key) {
            let empty = Stored::Hash(BTreeMap::new());
            self.values.insert(key.clone(), empty);
        }
        let Some(Stored::Hash(fields)) = self.values.get_mut(key) else {
            return Err(WRONG_TYPE.into());
        };
        let get = |field| {
            fields
                .get(field)
                .cloned()
                .map_or(Value::Nil, Value::BulkString)
        };
        let before = fields.len() as i64;
        let reply = match (name, arguments) {
            (b"HGET", [field]) => get(field),
            (b"HMGET", [_, ..]) => Value::Array(arguments.iter().map(get).collect()),
            (b"HSET", [_, _, ..]) => {
                for [field, value] in arguments.as_chunks().0 {
                    fields.insert(field.clone(), value.clone());
                }
                Value::Int(fields.len() as i64 - before)
            }
            (b"HDEL", [_, ..]) => {
                fields.retain(|field, _| !arguments.contains(field));
                Value::Int(before - fields.len() as i64)
            }
            (b"HSCAN", _) => {
                let page = fields.clone().into_iter().flat_map(<[Bytes; 2]>::from);
                let page = Value::Array(page.map(Value::BulkString).collect());
                Value::Array(vec![text(0), page])
            }
            _ => panic!("the simulated Redis lacks this {}", name.escape_ascii()),
        };
        if fields.is_empty() {
            self.delete(key);
        }
        Ok(reply)
    }
}
