//! Runs batches on one Redis node.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::{
    ScriptKeys,
    connect::{NO_ARGUMENTS, call},
    errors::Errors,
    identity::Identity,
    integers::{BelowZero, Integers},
    layout::{Layout, Section},
    peer::{Peer, Shared},
    probe::Probe,
    renewal::Renewal,
    resp::{self, Commands, Reply},
    script_calls::ScriptCalls,
    script_text::Script,
    transaction_calls::{self, TransactionCalls},
};
use crate::{
    net::Address,
    store::{
        Charge,
        health::Needs,
        node::{AccessKind, Batch, Fault, Finding, FollowUp, Parsed, Protocol, Wire},
    },
};

/// For so long after a probe has put a refusal down to one shard, further ones fail at once.
const SHARD_FINDING_HOLDS: Duration = Duration::from_secs(1);

pub(super) struct RedisProtocol {
    peer: Peer,
    renewal: Renewal,
    scripts: ScriptCalls,
    transactions: TransactionCalls,
    /// Redis refuses a call whole, so trials have calls of their own.
    trial_transactions: TransactionCalls,
    probe: Probe,
    below_zero: BelowZero,
    suspects_shard: bool,
    shard_found_at: Option<Instant>,
}

impl RedisProtocol {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            peer: Peer::new(shared, None, Identity::default()),
            renewal: Renewal::default(),
            scripts: ScriptCalls::default(),
            transactions: TransactionCalls::default(),
            trial_transactions: TransactionCalls::default(),
            probe: Probe::default(),
            below_zero: BelowZero::default(),
            suspects_shard: false,
            shard_found_at: None,
        }
    }

    fn hash_long_keys(&self, batch: &mut Batch) {
        let Some(longest) = self.peer.identity.longest_key else {
            return;
        };
        let keys = batch.charges_mut().map(|charge| &mut charge.key.name);
        for key in keys.filter(|key| key.len() > longest) {
            let digest = crate::model::hex::encode(&Sha256::digest(&key));
            *key = format!("{}sha256:{digest}", self.peer.shared.key_prefix).into();
        }
    }
}

fn longest_key_among(batch: &Batch, accesses: &[usize]) -> Option<usize> {
    let charges = accesses
        .iter()
        .flat_map(|it| batch.charges(&batch.accesses[*it]));
    charges.map(|charge| charge.key().len()).max()
}

/// A sentinel that has missed a failover names a replica, which may even take writes.
async fn check_role(wire: &mut Wire, identity: Identity) -> Result<(), Fault> {
    let is_replica = match identity.is_replica {
        Some(known) => known,
        None => {
            let reply = call(wire, "ROLE", NO_ARGUMENTS).await?;
            let role = reply.items().first().and_then(Reply::text);
            role.is_some_and(|role| role != "master")
        }
    };
    if is_replica {
        return Err(Fault::Refused(
            "a sentinel names it, but its role is replica".into(),
        ));
    }
    Ok(())
}

impl Protocol for RedisProtocol {
    type Reply = Reply;
    type Layout = Layout;

    fn parse(input: &[u8]) -> Parsed<Reply> {
        resp::parse(input)
    }

    fn is_integer(charge: &Charge) -> bool {
        charge.key.is_plain
    }

    async fn connect(&mut self, address: &Address) -> Result<Wire, Fault> {
        let shared = self.peer.shared.clone();
        let timeout = shared.options.reply_timeout;
        let connector = &shared.connector;
        let identity = Identity::find(connector, address, timeout, &shared.key_prefix).await?;
        let (mut wire, login) = connector.connect(address, timeout).await?;
        if shared.has_sentinels {
            check_role(&mut wire, identity).await?;
        }
        *self = Self::new(shared.clone());
        self.renewal = Renewal::new(login);
        self.peer = Peer::new(shared.clone(), Some(address.clone()), identity);
        shared
            .is_one_server
            .store(self.peer.is_one_server(), Relaxed);
        let has_all_keys = self.scripts.grouping(&self.peer) == ScriptKeys::Many
            && !shared.is_cluster.load(Relaxed);
        let takes_transactions = has_all_keys
            && (!shared.stop_increment
                || self.transactions.are_allowed(&self.peer, &mut wire).await?);
        shared.takes_transactions.store(takes_transactions, Relaxed);
        Ok(wire)
    }

    fn encode(&mut self, batch: &mut Batch, layout: &mut Layout, out: &mut Vec<u8>) -> usize {
        self.hash_long_keys(batch);
        self.scripts.prepare(&self.peer, batch);
        let mut integers = Integers {
            peer: &self.peer,
            known: &mut self.peer.shared.known_expiries.lock(),
            below_zero: &mut self.below_zero,
        };
        let mut commands = Commands::new(out);
        layout.clear();
        let (peer, scripts) = (&self.peer, &mut self.scripts);
        for index in 0..batch.accesses.len() {
            let access = batch.accesses[index];
            let is_transaction = matches!(access.kind, AccessKind::Transaction(_));
            let key = &batch.charge(&access).key;
            let transactions = match key.is_trial {
                true => &mut self.trial_transactions,
                false => &mut self.transactions,
            };
            // What waits for others to join it must not be overtaken on its keys.
            if access.follows && (is_transaction || !key.is_plain) {
                scripts.flush(peer, &mut commands, batch, layout);
            }
            if (access.follows && !is_transaction)
                || (is_transaction && !transactions.has_room_for(&access))
            {
                transactions.flush(peer, &mut commands, scripts, batch, layout);
            }
            match access.kind {
                AccessKind::Script => scripts.add(peer, batch, index),
                AccessKind::Transaction(terms) if peer.shared.takes_transactions.load(Relaxed) => {
                    transactions.add(peer, integers.known, batch, index, terms);
                }
                AccessKind::Transaction(_) => {
                    batch.set_miss(&access, &transaction_calls::declined())
                }
                _ => {
                    integers.encode(&mut commands, &access, batch.charge(&access));
                    layout.add_access(index);
                    layout.end_section(commands.count, None);
                }
            }
        }
        scripts.flush(peer, &mut commands, batch, layout);
        for transactions in [&mut self.transactions, &mut self.trial_transactions] {
            transactions.flush(peer, &mut commands, scripts, batch, layout);
        }
        commands.count
    }

    fn interpret(&mut self, batch: &mut Batch, layout: &Layout, replies: &[Reply]) -> FollowUp {
        let mut integers = Integers {
            peer: &self.peer,
            known: &mut self.peer.shared.known_expiries.lock(),
            below_zero: &mut self.below_zero,
        };
        let found = self.shard_found_at;
        let mut errors = Errors {
            peer: &self.peer,
            has_refusing_shard: found.is_some_and(|at| at.elapsed() < SHARD_FINDING_HOLDS),
            suspects_shard: false,
            has_refused_a_key: false,
            follow_up: FollowUp::default(),
        };
        let mut shortest_refused = None;
        for section in layout.sections(replies) {
            let access = batch.accesses[section.accesses[0]];
            let Section {
                accesses,
                commands,
                script,
                replies,
            } = section;
            match (script, replies.get(commands - 1)) {
                (Some(Script::Transactions), Some(reply)) => {
                    transaction_calls::interpret(
                        batch,
                        accesses,
                        reply,
                        &mut self.scripts,
                        integers.known,
                        &mut errors,
                    );
                }
                (Some(script), Some(reply)) => {
                    self.scripts
                        .interpret(script, batch, accesses, reply, &mut errors)
                }
                (Some(_), None) => {}
                (None, _) => integers.interpret(batch, &access, commands, replies, &mut errors),
            }
            if std::mem::take(&mut errors.has_refused_a_key) {
                let refused = longest_key_among(batch, accesses);
                shortest_refused = shortest_refused.into_iter().chain(refused).min();
            }
        }
        self.suspects_shard |= errors.suspects_shard;
        let follow_up = errors.follow_up;
        if let Some(length) = shortest_refused {
            self.peer.identity.note_refused_key(length);
        }
        follow_up
    }

    fn encode_upkeep(&mut self, out: &mut Vec<u8>) -> usize {
        let mut commands = Commands::new(out);
        for (key, shortfall) in self.below_zero.drain(..) {
            commands.start("INCRBY", 2).bytes(&key).number(shortfall);
        }
        self.probe.encode_clean_up(&mut commands);
        commands.count
    }

    fn encode_probe(&mut self, needs: Needs, out: &mut Vec<u8>) -> usize {
        let mut commands = Commands::new(out);
        self.probe
            .encode(&mut commands, &self.peer, &mut self.scripts, needs);
        commands.count
    }

    fn judge_probe(&mut self, replies: &[Reply]) -> Finding {
        if self.suspects_shard {
            self.suspects_shard = false;
            self.shard_found_at = Some(Instant::now());
        }
        self.probe.judge(replies, &mut self.scripts)
    }

    fn encode_login(&mut self, out: &mut Vec<u8>) -> usize {
        let (shared, mut commands) = (&self.peer.shared, Commands::new(out));
        if let Some(address) = &self.peer.address {
            let timeout = shared.options.reply_timeout;
            self.renewal
                .check(&shared.connector, address, timeout, &mut commands);
        }
        commands.count
    }
}
