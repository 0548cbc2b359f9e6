//! Tests whether a node does what the rules need, with the commands that they use.

use std::sync::Arc;

use super::{
    protocol::{Peer, RedisProtocol},
    resp::{Commands, Reply},
    script::ScriptReply,
    script_calls::ScriptCalls,
};
use crate::{
    algorithm::{Algorithm, Limit, Op, Policy},
    clock::Clock,
    store::{
        Charge,
        health::Needs,
        node::{Class, Finding, Protocol, probe_key},
    },
    unit::Unit,
};

/// How many replies each key of the probe in flight will get.
#[derive(Default)]
pub(super) struct Probe {
    replies_per_key: usize,
}

impl Probe {
    pub fn encode(
        &mut self,
        commands: &mut Commands,
        peer: &Peer,
        scripts: &ScriptCalls,
        needs: Needs,
    ) {
        let keys = keys(peer);
        for key in &keys {
            commands.start("INCRBY", 2).bytes(key.as_bytes()).number(0);
            if needs.reads {
                commands.start("GET", 1).bytes(key.as_bytes());
            }
            // An expiry of 0 deletes the key, and needs no permission for DEL.
            commands.start("EXPIRE", 2).bytes(key.as_bytes()).number(0);
            if needs.scripts {
                scripts.encode_probe(commands, &scripted_hit(key));
                commands.start("EXPIRE", 2).bytes(key.as_bytes()).number(0);
            }
        }
        self.replies_per_key = commands.count / keys.len();
    }

    pub fn judge(&self, replies: &[Reply]) -> Finding {
        let keys = replies.chunks(self.replies_per_key);
        let first_errors: Vec<_> = keys
            .map(|replies| replies.iter().find_map(error_in))
            .collect();
        let classed = first_errors.iter().map(|words| {
            let words = words.as_deref()?;
            Some((Class::of_redis(words), words))
        });
        Finding::of_keys(classed)
    }
}

/// The script reports a key's error inside its reply.
fn error_in(reply: &Reply) -> Option<String> {
    match reply.error() {
        Some(words) => Some(words.into()),
        None => ScriptReply::new(reply.bytes()?)?.key_error(),
    }
}

/// Never empty.
fn keys(peer: &Peer) -> Vec<String> {
    let in_own_slots = peer.shared.probe_keys.load();
    if let Some(key) = peer.address.as_ref().and_then(|own| in_own_slots.get(own)) {
        return vec![key.clone()];
    }
    let count = if peer.is_one_server() {
        1
    } else {
        RedisProtocol::KEYS_BEHIND_A_PROXY
    };
    let key = |number| probe_key(&peer.shared.key_prefix, number);
    (0..count).map(key).collect()
}

fn scripted_hit(key: &str) -> Charge {
    let limit = Limit {
        algorithm: Algorithm::SlidingLog,
        ..Limit::fixed(1, Unit::Second)
    };
    let policy = Arc::new(Policy::new([limit], None));
    Charge::new(
        key.to_owned().into(),
        policy,
        Op::Hit(1),
        Clock::System.now(),
    )
}
