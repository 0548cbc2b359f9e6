//! Sends a batch's transactions in calls of their script, where the node allows that.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{
    errors::Errors,
    known_expiries::{Increment, KnownExpiries},
    layout::Layout,
    peer::Peer,
    resp::{self, Commands, Reply},
    script::ScriptCall,
    script_calls::ScriptCalls,
    script_reply::SWEEPING,
    script_text::Script,
    transactions::{Expiry, TransactionReply, Transactions},
};
use crate::{
    algorithm::{Limit, Op, Policy},
    model::{SECOND, Unit},
    store::{
        Charge, Effect, Key, Scope, StoreError, Terms,
        node::{Access, Batch, Class, Fault, MOST_SCRIPT_WORK, Miss, Remedy, Wire, probe_key},
    },
};

#[derive(Default)]
pub(super) struct TransactionCalls {
    call: ScriptCall,
    transactions: Transactions,
    /// The accesses that are packed, and wait for more to join them.
    waiting: Vec<usize>,
    work: usize,
}

/// Nothing was done, and the limiter takes the request's steps one at a time.
pub(super) fn declined() -> Miss {
    let message = "Redis cannot decide the request in one step";
    Miss::Failed(StoreError::new(Effect::NotRun, Scope::Transaction, message))
}

/// Whether an error shows that the node will take no transaction, now or later.
fn forbids_transactions(class: Class) -> bool {
    match class.remedy {
        Remedy::SplitKeys | Remedy::FollowMoved | Remedy::FollowAsk => true,
        Remedy::Fail | Remedy::AvoidCommand => class.scope == Scope::Node,
        _ => false,
    }
}

impl TransactionCalls {
    /// Tries one on plain counters, with every command that those need.
    pub async fn are_allowed(&mut self, peer: &Peer, wire: &mut Wire) -> Result<bool, Fault> {
        let policy = Arc::new(Policy::new([Limit::fixed(1, Unit::Second)], None));
        let hits = [1, 0].map(|hits| {
            let name = probe_key(&peer.shared.key_prefix, hits as usize).into();
            let key = Key {
                name,
                is_plain: true,
                is_per_second: false,
                is_trial: false,
            };
            Charge::new(key, policy.clone(), Op::Hit(hits), 0)
        });
        let expiry = |_, _: &Charge| Expiry {
            seconds: 1,
            known_count: 0,
        };
        let mut commands = Commands::new(&mut wire.out);
        for with_source in [true, false] {
            let charges = hits.iter().map(|hit| (0, hit));
            self.transactions
                .add(&mut self.call, Terms::default(), charges, expiry);
            self.transactions.close(&mut self.call);
            self.call
                .write(Script::Transactions, &mut commands, with_source, false);
        }
        commands.start("EXPIRE", 2).bytes(hits[0].key()).number(0);

        let forbids = |words: &str| forbids_transactions(Class::of_redis(words));
        let is_forbidden = |reply: &Reply| {
            let inner = reply
                .bytes()
                .and_then(|it| TransactionReply::new(it, hits.iter()));
            let of_key = |hit| inner.as_ref()?.error_of(hit);
            reply
                .error()
                .into_iter()
                .chain(hits.iter().filter_map(of_key))
                .any(forbids)
        };
        Ok(!wire
            .exchange(3, resp::parse)
            .await?
            .iter()
            .any(is_forbidden))
    }

    pub fn has_room_for(&self, access: &Access) -> bool {
        self.work + access.work <= MOST_SCRIPT_WORK
    }

    /// Holds the access back until `flush`, so that others can join it.
    pub fn add(
        &mut self,
        peer: &Peer,
        known: &mut KnownExpiries,
        batch: &Batch,
        index: usize,
        terms: Terms,
    ) {
        let access = &batch.accesses[index];
        let expiry_of = |hash, charge: &Charge| {
            let window = charge.window();
            Expiry {
                seconds: (window.end - window.start) / SECOND + peer.shared.options.jitter(),
                known_count: known
                    .count_if_covered(peer.id_of(hash), window)
                    .unwrap_or(0),
            }
        };
        self.transactions.add(
            &mut self.call,
            terms,
            batch.hashed_charges(access),
            expiry_of,
        );
        self.waiting.push(index);
        self.work += access.work;
    }

    pub fn flush(
        &mut self,
        peer: &Peer,
        commands: &mut Commands,
        scripts: &mut ScriptCalls,
        batch: &Batch,
        layout: &mut Layout,
    ) {
        let Some(&last) = self.waiting.last() else {
            return;
        };
        self.transactions.close(&mut self.call);
        scripts.load_if_needed(peer, commands);
        let with_source = scripts.takes_source(Script::Transactions, &batch.accesses[last]);
        self.call.write(
            Script::Transactions,
            commands,
            with_source,
            scripts.own_clock,
        );
        self.waiting
            .drain(..)
            .for_each(|index| layout.add_access(index));
        layout.end_section(commands.count, Some(Script::Transactions));
        self.work = 0;
    }
}

/// Answers the accesses of one call.
pub(super) fn interpret(
    batch: &mut Batch,
    accesses: &[usize],
    reply: &Reply,
    scripts: &mut ScriptCalls,
    known: &mut KnownExpiries,
    errors: &mut Errors,
) {
    if let Reply::Error(words) = reply {
        return refuse_call(batch, accesses, words, scripts, errors);
    }
    let charges = accesses
        .iter()
        .flat_map(|index| batch.charges(&batch.accesses[*index]));
    let mut reply = reply
        .bytes()
        .and_then(|bytes| TransactionReply::new(bytes, charges));
    for &index in accesses {
        let access = batch.accesses[index];
        // A request that is sent again goes whole. Redis refuses a script's first write or none, and
        // the script runs no request with a key that it still sweeps, so none of it has counted.
        let mut again = None;
        for words in batch
            .charges(&access)
            .filter_map(|it| reply.as_ref()?.error_of(it))
        {
            let miss = errors.of_key(words);
            if words == SWEEPING || matches!((&miss, &again), (Miss::Again(_), None)) {
                again = Some(miss);
            }
        }
        batch.answer(&access, |charge| {
            let answer = reply.as_mut().and_then(|reply| reply.answer(charge));
            // What follows a garbled answer cannot be trusted to be in its place.
            reply.take_if(|_| answer.is_none());
            let error = reply.as_ref().and_then(|reply| reply.error_of(charge));
            match (&again, error) {
                (Some(again), _) => Err(again.clone()),
                (None, Some(words)) => Err(errors.of_key(words)),
                (None, None) => answer.flatten().ok_or_else(Errors::unexpected),
            }
        });
        for (hash, charge, answer) in batch.answers(&access) {
            if let [reading] = &answer.readings[..]
                && charge.key.is_plain
                && reading.added > 0
            {
                let (before, after) = (reading.used, reading.used_after());
                known.learn(
                    errors.peer.id_of(hash),
                    charge.window(),
                    Increment { before, after },
                );
            }
        }
    }
}

fn refuse_call(
    batch: &mut Batch,
    accesses: &[usize],
    words: &str,
    scripts: &mut ScriptCalls,
    errors: &mut Errors,
) {
    let class = Class::of_redis(words);
    // Step by step, one key's error fails no other, and no script may be needed.
    let declines = class.effect == Effect::NotRun
        && !scripts.learn_of_clock(words)
        && (class.scope == Scope::Key || forbids_transactions(class));
    if !declines {
        return scripts.refuse_call(Script::Transactions, batch, accesses, words, errors);
    }
    if forbids_transactions(class) {
        errors.peer.shared.takes_transactions.store(false, Relaxed);
    }
    for &index in accesses {
        let access = batch.accesses[index];
        batch.set_miss(&access, &declined());
    }
}
