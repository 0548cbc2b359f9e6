//! Packs a batch's scripted keys into calls, and sees to it that the node has their scripts.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::{HashMap, HashSet};

use super::{
    ScriptKeys,
    errors::Errors,
    identity::ServerKind,
    integers::ask_if_redirected,
    layout::Layout,
    peer::Peer,
    resp::{Commands, Reply},
    script::ScriptCall,
    script_reply::ScriptReply,
    script_text::Script,
    slots::{SLOTS, slot_of},
};
use crate::{
    store::{
        Charge, Effect, Scope,
        node::{Access, AccessKind, Batch, Class, MOST_SCRIPT_WORK, Miss, Remedy},
    },
    telemetry::throttled,
};

/// Each shard behind a proxy has to be sent each script, and we cannot tell which key goes where.
/// Those that so many calls miss get it with the next attempt.
const MOST_SOURCES_BEHIND_A_PROXY: usize = 32;

/// What one connection knows of the scripts.
#[derive(Default)]
pub(super) struct ScriptCalls {
    /// The scripts have been sent to a node that is one server. They go all together: if it had
    /// only some, a key's later charge could overtake one that has met NOSCRIPT.
    are_loaded: bool,
    /// How many of the calls that have met NOSCRIPT behind a proxy carry their script's text, which
    /// also loads it. Any other may be for a shard that has it.
    sources_to_resend: [usize; Script::COUNT],
    /// Every call of the present batch carries its text.
    sends_all_sources: bool,
    /// The hashes of the batch's keys whose accesses differ in their scripts. All get the general one.
    mixed_keys: HashSet<u64>,
    /// The node forbids TIME.
    pub own_clock: bool,
    /// The node has refused keys of different slots, though it seemed to be one server.
    is_sharded: bool,
    /// Accesses that wait to be packed, each with its group and its script. Only those that have
    /// both in common share a call.
    waiting: Vec<(usize, Script, usize)>,
    call: ScriptCall,
}

impl ScriptCalls {
    /// Sees to it that no access of the batch overtakes one on its key that meets NOSCRIPT.
    pub fn prepare(&mut self, peer: &Peer, batch: &Batch) {
        self.mixed_keys.clear();
        self.sends_all_sources = false;
        if !batch.accesses.iter().any(|access| access.follows) {
            return;
        }
        let mut scripts = HashMap::default();
        for access in &batch.accesses {
            match access.kind {
                // A reset needs no script.
                AccessKind::Delete if access.follows => {
                    self.are_loaded = false;
                    self.sends_all_sources = !peer.is_one_server();
                }
                AccessKind::Script => {
                    let script = Script::for_key(batch.charges(access));
                    if *scripts.entry(access.hash).or_insert(script) != script {
                        self.mixed_keys.insert(access.hash);
                    }
                }
                _ => {}
            }
        }
    }

    /// Holds the access back until `flush`, so that others can join it.
    pub fn add(&mut self, peer: &Peer, batch: &Batch, index: usize) {
        let access = &batch.accesses[index];
        let of_its_own = usize::MAX - index;
        let key = &batch.charge(access).key;
        // Redis refuses a call whole, and a trial's key must not be the cause for a real one.
        let apart = if key.is_trial { SLOTS } else { 0 };
        let group = match self.grouping(peer) {
            _ if access.asking || access.alone => of_its_own,
            ScriptKeys::Many => apart,
            ScriptKeys::Slot => apart + slot_of(&key.name),
            ScriptKeys::One | ScriptKeys::Auto => of_its_own,
        };
        let script = match self.mixed_keys.contains(&access.hash) {
            true => Script::Charges,
            false => Script::for_key(batch.charges(access)),
        };
        self.waiting.push((group, script, index));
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
    pub fn flush(
        &mut self,
        peer: &Peer,
        commands: &mut Commands,
        batch: &Batch,
        layout: &mut Layout,
    ) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_unstable();
        let mut work = 0;
        for (position, &(group, script, index)) in waiting.iter().enumerate() {
            let access = &batch.accesses[index];
            self.call.add_key(script, batch.charges(access));
            layout.add_access(index);
            work += access.work;
            let has_room = |&(next_group, next_script, next): &(usize, Script, usize)| {
                (next_group, next_script) == (group, script)
                    && work + batch.accesses[next].work <= MOST_SCRIPT_WORK
            };
            if waiting.get(position + 1).is_some_and(has_room) {
                continue;
            }
            self.load_if_needed(peer, commands);
            ask_if_redirected(commands, access);
            let with_source = self.takes_source(script, access);
            self.call
                .write(script, commands, with_source, self.own_clock);
            layout.end_section(commands.count, Some(script));
            work = 0;
        }
        waiting.clear();
        self.waiting = waiting;
    }

    /// Whether the next call, which ends with this access, is to carry the script's text.
    pub fn takes_source(&mut self, script: Script, access: &Access) -> bool {
        let resends = &mut self.sources_to_resend[script as usize];
        let is_resent = access.alone && *resends > 0;
        *resends -= usize::from(is_resent);
        is_resent || self.sends_all_sources
    }

    /// It uses EVAL, so that the user needs no right to SCRIPT LOAD.
    pub fn load_if_needed(&mut self, peer: &Peer, commands: &mut Commands) {
        if peer.is_one_server() && !std::mem::replace(&mut self.are_loaded, true) {
            for script in Script::ALL {
                let source = script.text().source.as_bytes();
                commands.start("EVAL", 2).bytes(source).number(0);
            }
        }
    }

    /// Answers the accesses of one call.
    pub fn interpret(
        &mut self,
        script: Script,
        batch: &mut Batch,
        accesses: &[usize],
        reply: &Reply,
        errors: &mut Errors,
    ) {
        if let Reply::Error(words) = reply {
            return self.refuse_call(script, batch, accesses, words, errors);
        }
        let mut reply = reply.bytes().and_then(|it| ScriptReply::new(script, it));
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
        script: Script,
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
                let resends = &mut self.sources_to_resend[script as usize];
                *resends = (*resends + accesses.len()).min(MOST_SOURCES_BEHIND_A_PROXY);
            }
            Remedy::LoadScript => self.are_loaded = false,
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

    /// Whether an error of a whole call means that TIME is forbidden. It is a script's first
    /// command, and the only one whose error is not a key's.
    pub fn learn_of_clock(&mut self, words: &str) -> bool {
        let is_forbidden = Class::of_redis(words).remedy == Remedy::AvoidCommand;
        if is_forbidden && !self.own_clock {
            self.own_clock = true;
            throttled!(
                warn,
                "Redis does not let scripts use TIME, so they get this replica's clock; \
                 keep the replicas' clocks in step. Redis answered: {words}"
            );
        }
        is_forbidden
    }

    pub fn encode_probe(
        &mut self,
        peer: &Peer,
        script: Script,
        commands: &mut Commands,
        charge: &Charge,
        with_source: bool,
    ) {
        if with_source {
            self.are_loaded = false;
            self.load_if_needed(peer, commands);
        }
        self.call.add_key(script, std::iter::once(charge));
        self.call
            .write(script, commands, with_source, self.own_clock);
    }
}
