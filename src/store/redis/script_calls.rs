//! Packs a batch's scripted keys into calls, and sees to it that the node has the script.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    ScriptKeys,
    errors::Errors,
    identity::ServerKind,
    integers::ask_if_redirected,
    layout::Layout,
    peer::Peer,
    resp::{Commands, Reply},
    script::{ScriptCall, ScriptReply},
    slots::slot_of,
};
use crate::{
    store::{
        Charge, Effect, Scope,
        node::{Access, AccessKind, Batch, Class, MOST_SCRIPT_WORK, Miss, Remedy},
    },
    telemetry::throttled,
};

/// Each shard behind a proxy has to be sent the script, and we cannot tell which key goes where.
/// Those that so many calls miss get it with the next attempt.
const MOST_SOURCES_BEHIND_A_PROXY: usize = 32;

/// What one connection knows of the script.
#[derive(Default)]
pub(super) struct ScriptCalls {
    /// How many of the next calls carry the script's text, which also loads it. Proxies do not
    /// pass SCRIPT LOAD on.
    sources_to_send: usize,
    /// The same for the calls that have met NOSCRIPT behind a proxy. Any other may be for a shard
    /// that has the script.
    sources_to_resend: usize,
    /// The node forbids TIME.
    pub own_clock: bool,
    /// The node has refused keys of different slots, though it seemed to be one server.
    is_sharded: bool,
    /// Accesses that wait to be packed, each with its group. Only those of one group share a call.
    waiting: Vec<(usize, usize)>,
    call: ScriptCall,
}

impl ScriptCalls {
    /// A reset needs no script, and would overtake the calls before it if they met NOSCRIPT.
    pub fn prepare_for_resets(&mut self, peer: &Peer, batch: &Batch) {
        let is_reset = |access: &Access| access.kind == AccessKind::Delete && access.follows;
        if batch.accesses.iter().any(is_reset) {
            let is_call = |access: &&Access| {
                matches!(access.kind, AccessKind::Script | AccessKind::Transaction(_))
            };
            let calls = batch.accesses.iter().filter(is_call).count();
            self.sources_to_send = if peer.is_one_server() { 1 } else { calls };
        }
    }

    /// Holds the access back until `flush`, so that others can join it.
    pub fn add(&mut self, peer: &Peer, batch: &Batch, index: usize) {
        let access = &batch.accesses[index];
        let of_its_own = usize::MAX - index;
        let group = match self.grouping(peer) {
            _ if access.asking || access.alone => of_its_own,
            ScriptKeys::Many => 0,
            ScriptKeys::Slot => slot_of(batch.charge(access).key()),
            ScriptKeys::One | ScriptKeys::Auto => of_its_own,
        };
        self.waiting.push((group, index));
    }

    pub fn grouping(&self, peer: &Peer) -> ScriptKeys {
        match (peer.shared.script_keys, peer.identity.kind) {
            _ if self.is_sharded => ScriptKeys::One,
            (ScriptKeys::Auto, _) if peer.shared.is_cluster.load(Relaxed) => ScriptKeys::Slot,
            (ScriptKeys::Auto, ServerKind::ClusterNode) => ScriptKeys::Slot,
            (ScriptKeys::Auto, ServerKind::Standalone) => ScriptKeys::Many,
            (ScriptKeys::Auto, ServerKind::Proxy | ServerKind::Unknown) => ScriptKeys::One,
            (stated, _) => stated,
        }
    }

    /// Writes the calls for the waiting accesses, which are all on different keys.
    pub fn flush(&mut self, commands: &mut Commands, batch: &Batch, layout: &mut Layout) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_unstable();
        let mut work = 0;
        for (position, &(group, index)) in waiting.iter().enumerate() {
            let access = &batch.accesses[index];
            self.call.add_key(batch.charges(access));
            layout.add_access(index);
            work += access.work;
            let has_room = |&(next_group, next): &(usize, usize)| {
                next_group == group && work + batch.accesses[next].work <= MOST_SCRIPT_WORK
            };
            if waiting.get(position + 1).is_some_and(has_room) {
                continue;
            }
            ask_if_redirected(commands, access);
            let with_source = self.takes_source(access);
            self.call.write(commands, with_source, self.own_clock);
            layout.end_section(commands.count);
            work = 0;
        }
        waiting.clear();
        self.waiting = waiting;
    }

    /// Whether the next call, which ends with this access, is to carry the script's text.
    pub fn takes_source(&mut self, access: &Access) -> bool {
        let is_resent = access.alone && self.sources_to_resend > 0;
        self.sources_to_resend -= usize::from(is_resent);
        let with_source = is_resent || self.sources_to_send > 0;
        self.sources_to_send = self.sources_to_send.saturating_sub(1);
        with_source
    }

    /// Answers the accesses of one call.
    pub fn interpret(
        &mut self,
        batch: &mut Batch,
        accesses: &[usize],
        reply: &Reply,
        errors: &mut Errors,
    ) {
        if let Reply::Error(words) = reply {
            return self.refuse_call(batch, accesses, words, errors);
        }
        let mut reply = reply.bytes().and_then(ScriptReply::new);
        for &index in accesses {
            let access = batch.accesses[index];
            if let Some(words) = reply.as_mut().and_then(ScriptReply::key_error) {
                batch.set_miss(&access, &errors.of_key(&words));
                continue;
            }
            batch.answer(&access, |charge| {
                let answer = reply.as_mut().and_then(|reply| reply.answer(charge));
                if answer.is_none() {
                    // What follows a garbled answer cannot be trusted to be in its place.
                    reply = None;
                }
                answer.ok_or_else(Errors::unexpected)
            });
        }
    }

    pub fn refuse_call(
        &mut self,
        batch: &mut Batch,
        accesses: &[usize],
        words: &str,
        errors: &mut Errors,
    ) {
        let class = Class::of_redis(words);
        let again = || Miss::Again(class.not_run().error("Redis", words));
        // The other keys must not fail with the one that is at fault.
        let splits = accesses.len() > 1
            && (class.effect, class.scope) == (Effect::NotRun, Scope::Key)
            && class.remedy != Remedy::FollowMoved;
        let shard_lacks_script = class.remedy == Remedy::LoadScript && !errors.peer.is_one_server();
        match class.remedy {
            Remedy::LoadScript if shard_lacks_script => {
                let wanted = self.sources_to_resend + accesses.len();
                self.sources_to_resend = wanted.min(MOST_SOURCES_BEHIND_A_PROXY);
            }
            Remedy::LoadScript => self.sources_to_send = 1,
            Remedy::SplitKeys => {
                throttled!(
                    warn,
                    "Redis is sharded, so each script gets one key: {words}"
                );
                self.is_sharded = true;
            }
            _ => {}
        }
        let miss = if self.learn_of_clock(words) || splits {
            again()
        } else {
            errors.miss(class, words)
        };
        for &index in accesses {
            let access = batch.accesses[index];
            batch.set_miss(&access, &miss);
            if splits || shard_lacks_script {
                batch.set_alone(&access);
            }
        }
    }

    /// Whether an error of a whole call means that TIME is forbidden. It is the script's first
    /// command, and the only one whose error is not a key's.
    pub fn learn_of_clock(&mut self, words: &str) -> bool {
        let is_forbidden = Class::of_redis(words).remedy == Remedy::AvoidCommand;
        if is_forbidden && !self.own_clock {
            self.own_clock = true;
            throttled!(
                warn,
                "Redis does not let scripts use TIME, so they get this replica's clock; \
                 keep the replicas' clocks in access. Redis answered: {words}"
            );
        }
        is_forbidden
    }

    pub fn encode_probe(&mut self, commands: &mut Commands, charge: &Charge, with_source: bool) {
        self.call.add_key(std::iter::once(charge));
        self.call.write(commands, with_source, self.own_clock);
    }
}
