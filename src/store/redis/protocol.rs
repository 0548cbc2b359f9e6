//! Runs a batch on one Redis node.

use std::sync::Arc;

use tokio::sync::watch;

use super::{
    Shared,
    connect::is_outage,
    resp::{self, Commands, Reply},
    script,
};
use crate::net::Address;
use crate::{
    algorithm::{CEILING, Reading},
    store::{
        Charge, StoreError,
        node::{Batch, Fault, Miss, Protocol, Step, StepKind, Wire},
    },
};

/// Where a node is. Sentinels move it, and may not know.
pub(super) type Whereabouts = Option<Result<Address, String>>;

pub(super) struct RedisProtocol {
    shared: Arc<Shared>,
    whereabouts: watch::Receiver<Whereabouts>,
    connected_to: Option<Address>,
    replies: Vec<Reply>,
}

/// What the replies to a pipeline called for.
#[derive(Default)]
struct FollowUp {
    needs_source: bool,
    outage: Option<String>,
}

impl RedisProtocol {
    pub fn new(shared: Arc<Shared>, whereabouts: watch::Receiver<Whereabouts>) -> Self {
        Self {
            shared,
            whereabouts,
            connected_to: None,
            replies: Vec::new(),
        }
    }

    fn encode(&self, commands: &mut Commands, step: &Step, charge: &Charge, with_source: bool) {
        let expiry = || {
            step.window_seconds + fastrand::u64(..self.shared.options.expiry_jitter_seconds.max(1))
        };
        // ASKING holds for one command.
        let ask = |commands: &mut Commands| {
            if step.asking {
                commands.start("ASKING", 0);
            }
        };
        ask(commands);
        match step.kind {
            StepKind::Add(0) => _ = commands.start("GET", 1).bytes(&charge.key),
            StepKind::Add(sum) => {
                commands.start("INCRBY", 2).bytes(&charge.key).number(sum);
                ask(commands);
                commands
                    .start("EXPIRE", 2)
                    .bytes(&charge.key)
                    .number(expiry());
            }
            StepKind::Expire => {
                _ = commands
                    .start("EXPIRE", 2)
                    .bytes(&charge.key)
                    .number(expiry())
            }
            StepKind::Delete => _ = commands.start("DEL", 1).bytes(&charge.key),
            StepKind::Refund(amount) => script::refund(commands, &charge.key, amount, expiry()),
            StepKind::Script => script::COUNTING.call(commands, charge, with_source),
        }
    }

    /// Sends the steps that have no result yet.
    async fn round(
        &mut self,
        wire: &mut Wire,
        batch: &mut Batch,
        with_source: bool,
    ) -> Result<FollowUp, Fault> {
        let mut commands = Commands::new(&mut wire.out);
        for step in batch.steps.iter().filter(|step| !step.is_settled()) {
            self.encode(
                &mut commands,
                step,
                &batch.charges[step.charge],
                with_source,
            );
        }
        let count = commands.count;
        let mut replies = std::mem::take(&mut self.replies);
        let exchanged = wire.exchange(count, resp::parse, &mut replies).await;

        let mut follow_up = FollowUp::default();
        let mut arrived = replies.drain(..);
        for step in batch.steps.iter_mut().filter(|step| !step.is_settled()) {
            let charge = &batch.charges[step.charge];
            let skipped = usize::from(step.asking);
            let reply = arrived.nth(skipped);
            if matches!(step.kind, StepKind::Add(1..)) {
                let expiry_set = matches!(arrived.nth(skipped), Some(Reply::Integer(_)));
                if !expiry_set && !matches!(reply, Some(Reply::Error(_))) {
                    self.shared.expire_later(charge);
                }
            }
            if let Some(reply) = reply {
                self.interpret(step, charge, reply, &mut follow_up);
            }
        }
        drop(arrived);
        self.replies = replies;
        exchanged.map(|()| follow_up)
    }

    fn interpret(&self, step: &mut Step, charge: &Charge, reply: Reply, follow_up: &mut FollowUp) {
        let unexpected = || {
            Miss::Failed(StoreError::maybe_counted(
                "Redis gave an unexpected reply; does something else use its keys?",
            ))
        };
        match (step.kind, reply) {
            (StepKind::Add(sum), Reply::Integer(total)) => {
                step.set_count(u64::try_from(total).unwrap_or(0).saturating_sub(sum))
            }
            (StepKind::Add(0), Reply::Nil) | (StepKind::Expire, Reply::Integer(_)) => {
                step.set_count(0)
            }
            // Redis counts on past the ceiling, up to 2^63.
            (StepKind::Add(_), Reply::Error(message)) if message.contains("would overflow") => {
                step.set_count(CEILING)
            }
            (StepKind::Refund(_), Reply::Integer(left)) => {
                step.set_count(u64::try_from(left).unwrap_or(0))
            }
            (StepKind::Delete, Reply::Integer(_)) => step.set_tally(
                charge
                    .policy
                    .limits
                    .iter()
                    .map(|_| Reading::default())
                    .collect(),
            ),
            (StepKind::Script, Reply::Integers(numbers)) => match script::tally(&numbers, charge) {
                Some(tally) => step.set_tally(tally),
                None => step.set_miss(unexpected()),
            },
            (StepKind::Script, Reply::Error(message)) if message.starts_with("NOSCRIPT") => {
                follow_up.needs_source = true
            }
            (_, Reply::Error(message)) => step.set_miss(self.classify(message, follow_up)),
            _ => step.set_miss(unexpected()),
        }
    }

    fn classify(&self, message: String, follow_up: &mut FollowUp) -> Miss {
        let mut words = message.split(' ');
        let code = words.next().unwrap_or_default();
        if matches!(code, "MOVED" | "CLUSTERDOWN") {
            self.shared.topology_is_stale.notify_one();
        }
        if matches!(code, "MOVED" | "ASK")
            && let Some((to, teller)) = words
                .nth(1)
                .and_then(Address::tcp)
                .zip(self.connected_to.as_ref())
        {
            return Miss::Redirected {
                to: to.or_host_of(teller),
                asking: code == "ASK",
            };
        }
        let text = format!("Redis answered: {message}");
        if is_outage(&message) {
            follow_up.outage = Some(message);
            Miss::Again(StoreError::not_counted(text))
        } else if code == "TRYAGAIN" {
            Miss::Again(StoreError::not_counted(text))
        } else {
            // A proxy reports a lost reply as an error.
            Miss::Failed(StoreError::maybe_counted(text))
        }
    }
}

impl Protocol for RedisProtocol {
    fn is_integer(charge: &Charge) -> bool {
        charge.policy.plain
    }

    async fn connect(&mut self) -> Result<Wire, String> {
        let known = self
            .whereabouts
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|known| known.clone());
        let address = known.unwrap_or_else(|| Err("its address is not known".into()))?;
        let wire = self
            .shared
            .connector
            .connect(&address, self.shared.options.patience)
            .await;
        self.connected_to = Some(address);
        wire
    }

    async fn execute(&mut self, wire: &mut Wire, batch: &mut Batch) -> Result<(), Fault> {
        let first = self.round(wire, batch, false).await?;
        let second = if first.needs_source {
            self.round(wire, batch, true).await?
        } else {
            FollowUp::default()
        };
        first
            .outage
            .or(second.outage)
            .map_or(Ok(()), |message| Err(Fault::Unusable(message)))
    }

    async fn probe(&mut self, wire: &mut Wire) -> Result<Result<(), String>, Fault> {
        // The same two commands as a hit, so that they need no other permission. The key ends at once.
        let key = self.shared.probe_key.as_bytes();
        let mut commands = Commands::new(&mut wire.out);
        commands
            .start("INCRBY", 2)
            .bytes(key)
            .number(0)
            .start("EXPIRE", 2)
            .bytes(key)
            .number(0);
        wire.exchange(2, resp::parse, &mut self.replies).await?;
        // Another node's key, or one that the user's key patterns leave out, says nothing bad of this node.
        let is_about_the_key = |message: &str| {
            ["MOVED", "ASK", "CLUSTERDOWN Hash slot"]
                .iter()
                .any(|code| message.starts_with(code))
                || (message.starts_with("NOPERM") && message.contains("key"))
        };
        match self.replies.drain(..).find_map(|reply| {
            if let Reply::Error(message) = reply {
                Some(message)
            } else {
                None
            }
        }) {
            Some(message) if is_outage(&message) => Err(Fault::Unusable(message)),
            Some(message) if !is_about_the_key(&message) => Ok(Err(message)),
            _ => Ok(Ok(())),
        }
    }

    async fn moved(&mut self) {
        let current = self.connected_to.as_ref();
        let elsewhere =
            |known: &Whereabouts| matches!(known, Some(Ok(address)) if Some(address) != current);
        if self.whereabouts.wait_for(elsewhere).await.is_err() {
            std::future::pending().await
        }
    }
}
