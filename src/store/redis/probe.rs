//! Tests whether a node does what the rules need, with the commands that they use.

use std::sync::Arc;

use super::{
    peer::Peer,
    resp::{Commands, Reply},
    script_calls::ScriptCalls,
    script_reply::ScriptReply,
    script_text::Script,
};
use crate::{
    algorithm::{Algorithm, Limit, Op, Policy},
    model::{Clock, Unit},
    store::{
        Charge, Key,
        health::Needs,
        node::{Class, Finding, KEYS_BEHIND_A_PROXY, Remedy, probe_key},
    },
};

/// The one that runs `scripted_hit`.
const SCRIPT: Script = Script::SlidingLog;

#[derive(Default)]
pub(super) struct Probe {
    /// For the probe in flight.
    replies_per_key: usize,
    /// The last probe met no error, so the next need not send the script's text.
    has_script: bool,
    keys: Vec<String>,
    /// Those of the keys whose EXPIRE a proxy has run before their INCRBY.
    left_behind: Vec<String>,
}

impl Probe {
    pub fn encode(
        &mut self,
        commands: &mut Commands,
        peer: &Peer,
        scripts: &mut ScriptCalls,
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
                let hit = scripted_hit(key);
                if !self.has_script {
                    scripts.encode_probe(peer, SCRIPT, commands, &hit, true);
                }
                scripts.encode_probe(peer, SCRIPT, commands, &hit, false);
                commands.start("EXPIRE", 2).bytes(key.as_bytes()).number(0);
            }
        }
        self.replies_per_key = commands.count / keys.len();
        self.has_script = needs.scripts;
        self.keys = keys;
    }

    pub fn encode_clean_up(&mut self, commands: &mut Commands) {
        for key in self.left_behind.drain(..) {
            commands.start("EXPIRE", 2).bytes(key.as_bytes()).number(0);
        }
    }

    pub fn judge(&mut self, replies: &[Reply], scripts: &mut ScriptCalls) -> Finding {
        let mut failures = Vec::new();
        self.left_behind.clear();
        for (of_one_key, key) in replies.chunks(self.replies_per_key).zip(&self.keys) {
            if let [Reply::Integer(_), rest @ ..] = of_one_key
                && rest.contains(&Reply::Integer(0))
            {
                self.left_behind.push(key.clone());
            }
            let mut failure = None;
            for reply in of_one_key {
                let Some(words) = error_in(reply) else {
                    continue;
                };
                self.has_script = false;
                let class = Class::of_redis(&words);
                // A call would get past these by itself.
                let needs_clock = reply.error().is_some() && scripts.learn_of_clock(&words);
                if !needs_clock && class.remedy != Remedy::LoadScript {
                    failure.get_or_insert((class, words));
                }
            }
            failures.push(failure);
        }
        let borrowed = failures.iter().map(|failure| {
            let (class, words) = failure.as_ref()?;
            Some((*class, words.as_str()))
        });
        Finding::of_keys(borrowed)
    }
}

/// The script reports a key's error inside its reply.
fn error_in(reply: &Reply) -> Option<String> {
    match reply.error() {
        Some(words) => Some(words.into()),
        None => ScriptReply::new(SCRIPT, reply.bytes()?)?.key_error(),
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
        KEYS_BEHIND_A_PROXY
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
    let key = Key {
        name: key.to_owned().into(),
        is_plain: false,
        is_per_second: false,
        is_trial: false,
    };
    Charge::new(key, policy, Op::Hit(1), Clock::System.now())
}
