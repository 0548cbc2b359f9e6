//! A small Redis of the simulation's own: one server, a cluster, or shards behind a proxy.
//!
//! Its nodes share one keyspace, so a failover or a slot's move loses nothing. Each has scripts of
//! its own, and knows which keys it may serve.

mod keyspace;
mod lua;
mod lua54;
mod msgpack;
mod twin;

use std::{collections::HashMap, sync::Arc};

use redis::Value;

pub use self::keyspace::{Bytes, Outcome, Stored};
use self::{
    keyspace::{Keyspace, integer, is_write, text},
    twin::Twin,
};
use super::scenario::{Deployment, Rights};
use crate::{model::Micros, store::redis::slots::slot_of, testing::Server};

pub const SHARDS: usize = 3;
const SLOTS_PER_SHARD: usize = 16_384_usize.div_ceil(SHARDS);
const REFERENCES_COMMANDS: [&[u8]; 6] = [b"PING", b"INCRBY", b"EXPIRE", b"GET", b"HELLO", b"RESET"];

/// The state of one connection.
#[derive(Default)]
pub struct Session {
    pub port: u16,
    pub is_asking: bool,
    /// The words in which its node refuses every write.
    pub refusal: Option<&'static str>,
}

/// A third of the slots.
#[derive(Clone, Copy)]
pub struct Shard {
    pub port: u16,
    /// Its keys are at this node already, which does not own its slots yet.
    pub moving_to: Option<u16>,
}

pub struct Redis {
    deployment: Deployment,
    rights: Rights,
    pub has_lua_54: bool,
    pub shards: [Shard; SHARDS],
    pub keyspace: Keyspace,
    /// The sources, by port and digest.
    scripts: HashMap<(u16, Bytes), Arc<[u8]>>,
    twin: Option<Twin>,
}

fn shard_of(key: &[u8]) -> usize {
    slot_of(key) / SLOTS_PER_SHARD
}

fn keys_of(command: &[Bytes]) -> &[Bytes] {
    match &command[0][..] {
        b"EVAL" | b"EVALSHA" => &command[3..][..integer(&command[2]).unwrap() as usize],
        _ => &command[1..2],
    }
}

impl Redis {
    /// Its nodes have the ports from 1.
    pub fn new(deployment: Deployment, rights: Rights) -> Self {
        let shard = |index: usize| Shard {
            port: index as u16 + 1,
            moving_to: None,
        };
        Self {
            deployment,
            rights,
            has_lua_54: false,
            shards: std::array::from_fn(shard),
            keyspace: Keyspace::default(),
            scripts: HashMap::new(),
            twin: None,
        }
    }

    /// One server with Dragonfly's Lua, for the tests of the scripts.
    pub fn with_lua_54() -> Self {
        Self {
            has_lua_54: true,
            ..Self::new(Deployment::Single, Rights::All)
        }
    }

    pub fn set_twin(&mut self, server: &Server, database: usize) {
        self.twin = Some(Twin::new(server, database));
    }

    pub fn forget_scripts(&mut self) {
        self.scripts.clear();
    }

    pub fn run(&mut self, session: &mut Session, command: &[Bytes], clock: Micros) -> Outcome {
        let name = &command[0][..];
        if self.rights == Rights::Reference && !REFERENCES_COMMANDS.contains(&name) {
            let name = name.escape_ascii().to_string().to_lowercase();
            return Err(format!("NOPERM no permissions to run the '{name}' command"));
        }
        let was_asking = std::mem::replace(&mut session.is_asking, name == b"ASKING");
        match name {
            b"HELLO" | b"RESET" if self.deployment == Deployment::Proxy => {
                Err("unsupported command".into())
            }
            b"HELLO" => Ok(self.hello()),
            b"PING" | b"RESET" | b"ASKING" => Ok(Value::BulkString(name.into())),
            b"CLUSTER" => Ok(self.slots()),
            _ => {
                let port = self.route(session.port, was_asking, keys_of(command))?;
                self.keyspace.clock = clock;
                self.run_on_keys(port, session.refusal, command)
            }
        }
    }

    fn hello(&self) -> Value {
        let mode = match self.deployment {
            Deployment::Cluster => "cluster",
            _ => "standalone",
        };
        let fields = ["server", "redis", "version", "7.0.15", "mode", mode];
        Value::Array(fields.map(text).into())
    }

    fn slots(&self) -> Value {
        let range = |(index, shard): (usize, &Shard)| {
            let first = index * SLOTS_PER_SHARD;
            let last = (first + SLOTS_PER_SHARD).min(16_384) - 1;
            let master = Value::Array(vec![text("redis"), Value::Int(shard.port.into())]);
            Value::Array(vec![
                Value::Int(first as i64),
                Value::Int(last as i64),
                master,
            ])
        };
        Value::Array(self.shards.iter().enumerate().map(range).collect())
    }

    /// The port of the node that runs a command which was sent to `port`.
    fn route(&self, port: u16, is_asking: bool, keys: &[Bytes]) -> Result<u16, String> {
        let Some(first) = keys.first() else {
            assert!(self.deployment != Deployment::Proxy, "a proxy needs a key");
            return Ok(port);
        };
        let (slot, shard) = (slot_of(first), self.shards[shard_of(first)]);
        match (self.deployment, shard.moving_to) {
            (Deployment::Proxy, _) => {
                assert_eq!(keys.len(), 1, "a proxy sends a script to its first key");
                Ok(shard.port)
            }
            (Deployment::Cluster, _) if keys.iter().any(|key| slot_of(key) != slot) => {
                Err("CROSSSLOT Keys in request don't hash to the same slot".into())
            }
            (Deployment::Cluster, Some(to)) if port == shard.port => {
                Err(format!("ASK {slot} redis:{to}"))
            }
            (Deployment::Cluster, Some(to)) if port == to && is_asking => Ok(port),
            (Deployment::Cluster, _) if port != shard.port => {
                Err(format!("MOVED {slot} redis:{}", shard.port))
            }
            _ => Ok(port),
        }
    }

    fn run_on_keys(
        &mut self,
        port: u16,
        refusal: Option<&'static str>,
        command: &[Bytes],
    ) -> Outcome {
        for key in keys_of(command) {
            if let (true, Some(twin)) = (self.keyspace.expire(key), &mut self.twin) {
                twin.delete(key);
            }
        }
        let outcome = match (&command[0][..], refusal) {
            (b"EVAL" | b"EVALSHA", _) => self.run_script(port, refusal, command),
            (name, Some(words)) if is_write(name) => Err(words.into()),
            _ => {
                let outcome = self.keyspace.run(command);
                if let Some(twin) = &mut self.twin {
                    twin.check_command(command, &outcome);
                }
                outcome
            }
        };
        if let Some(twin) = &mut self.twin {
            for key in keys_of(command) {
                twin.check_key(key, &self.keyspace);
            }
        }
        outcome
    }

    fn run_script(
        &mut self,
        port: u16,
        refusal: Option<&'static str>,
        command: &[Bytes],
    ) -> Outcome {
        let mut digest = command[1].clone();
        if command[0] == b"EVAL" {
            digest = sha1_smol::Sha1::from(&digest).digest().to_string().into();
            let source = command[1].as_slice().into();
            self.scripts.insert((port, digest.clone()), source);
        }
        let source = self.scripts.get(&(port, digest.clone()));
        let source = source.ok_or("NOSCRIPT No matching script. Please use EVAL.")?;
        let keys = keys_of(command);
        let mut context = lua::Context {
            keyspace: std::mem::take(&mut self.keyspace),
            keys: keys.to_vec(),
            forbids_time: self.rights == Rights::NoTime,
            refusal,
            timed_replies: Vec::new(),
        };
        let run = if self.has_lua_54 {
            lua54::run
        } else {
            lua::run
        };
        let outcome = run(&mut context, &digest, source, &command[3 + keys.len()..]);
        self.keyspace = context.keyspace;
        // The twin refuses no write, and forbids no command.
        if let (Some(twin), Ok(_), None) = (&mut self.twin, &outcome, refusal) {
            let script = (&digest, &source[..]);
            twin.check_script(script, &command[2..], &context.timed_replies, &outcome);
        }
        outcome
    }
}
