//! The commands for plain counters and resets, and what their replies mean.

use super::{
    errors::Errors,
    known_expiries::{Counts, KnownExpiries},
    protocol::Peer,
    resp::{Commands, Reply},
};
use crate::{
    algorithm::{CEILING, Reading, Tally},
    store::{
        Charge,
        error::Effect,
        node::{Batch, Class, Lifetime, Remedy, Step, StepKind},
    },
};

/// Subtracts from a counter, not below zero, and returns what is left. It takes the whole count
/// away and adds the rest: SET would change the expiry, and Lua cannot subtract exactly past 2^53.
const REFUND: &str = "local count = redis.call('GET', KEYS[1]) \
    if not count or tonumber(count) <= 0 then return 0 end \
    local left = math.max(math.min(tonumber(count), 2^53) - ARGV[1], 0) \
    redis.call('INCRBY', KEYS[1], '-' .. count) \
    return redis.call('INCRBY', KEYS[1], string.format('%.0f', left))";

pub(super) struct Integers<'a> {
    pub peer: &'a Peer,
    pub known: &'a mut KnownExpiries,
}

/// ASKING holds for one command.
pub(super) fn ask_if_redirected(commands: &mut Commands, step: &Step) {
    if step.asking {
        commands.start("ASKING", 0);
    }
}

impl Integers<'_> {
    pub fn encode(&mut self, commands: &mut Commands, step: &Step, charge: &Charge) {
        if step.kind == StepKind::Expire {
            return self.encode_expiry(commands, step, charge);
        }
        ask_if_redirected(commands, step);
        match step.kind {
            StepKind::Add(0) => {
                commands.start("GET", 1).bytes(&charge.key);
            }
            StepKind::Add(sum) => {
                commands.start("INCRBY", 2).bytes(&charge.key).number(sum);
                if !self.known.covers(self.id(step), step.window) {
                    self.encode_expiry(commands, step, charge);
                }
            }
            StepKind::Refund(amount) => {
                commands.start("EVAL", 4).bytes(REFUND.as_bytes());
                commands.number(1).bytes(&charge.key).number(amount);
            }
            StepKind::Delete => {
                commands.start("DEL", 1).bytes(&charge.key);
                self.known.forget(self.id(step));
            }
            StepKind::Expire | StepKind::Script => {}
        }
    }

    /// What a connection knows ends with it, since a promoted replica may have missed an EXPIRE.
    fn id(&self, step: &Step) -> u64 {
        step.hash ^ self.peer.connection_id
    }

    /// Never shortens the expiry of a longer window that shares the key.
    fn encode_expiry(&self, commands: &mut Commands, step: &Step, charge: &Charge) {
        let lifetime = Lifetime::of(charge, step.window);
        let jitter = self.peer.shared.options.jitter();
        if lifetime.shared_seconds.is_some() && self.peer.identity.extends_expiries {
            // GT alone leaves a new key without an expiry.
            for condition in [b"NX", b"GT"] {
                ask_if_redirected(commands, step);
                commands.start("EXPIRE", 3).bytes(&charge.key);
                commands
                    .number(lifetime.own_seconds + jitter)
                    .bytes(condition);
            }
        } else {
            ask_if_redirected(commands, step);
            commands.start("EXPIRE", 2).bytes(&charge.key);
            commands.number(lifetime.safe_seconds() + jitter);
        }
    }

    /// `replies` are those to the step's `sent` commands, as far as they arrived.
    pub fn interpret(
        &mut self,
        batch: &mut Batch,
        step: &Step,
        sent: usize,
        replies: &[Reply],
        errors: &mut Errors,
    ) {
        let stride = 1 + usize::from(step.asking);
        let mut own = replies.iter().skip(stride - 1).step_by(stride);
        let reply = match step.kind {
            StepKind::Expire if replies.len() < sent => None,
            StepKind::Expire => own
                .clone()
                .find(|reply| reply.error().is_some())
                .or(own.next()),
            _ => own.next(),
        };
        if let StepKind::Add(sum @ 1..) = step.kind {
            let expiries_ran = replies.len() == sent && own.all(|reply| reply.error().is_none());
            let expiry_ran = (sent > stride).then_some(expiries_ran);
            if !self.has_expiry(step, sum, reply, expiry_ran) {
                self.peer
                    .shared
                    .expire_later
                    .add(batch.longest_charge(step));
            }
        }
        if let Some(reply) = reply {
            answer(batch, step, reply, errors);
        }
    }

    /// Whether the key of an INCRBY is sure not to lack its expiry. `expiry_ran` is `None` if no
    /// EXPIRE was sent.
    fn has_expiry(
        &mut self,
        step: &Step,
        sum: u64,
        reply: Option<&Reply>,
        expiry_ran: Option<bool>,
    ) -> bool {
        let id = self.id(step);
        match (reply, expiry_ran) {
            (Some(Reply::Integer(total)), None) => {
                self.known.confirm(id, step.window, counts(*total, sum))
            }
            (Some(Reply::Integer(total)), Some(true)) => {
                self.known.learn(id, step.window, counts(*total, sum));
                true
            }
            (Some(Reply::Error(words)), _) if Class::of_redis(words).effect == Effect::NotRun => {
                true
            }
            _ => {
                self.known.forget(id);
                false
            }
        }
    }
}

fn counts(total: i64, sum: u64) -> Counts {
    let after = u64::try_from(total).unwrap_or(0);
    Counts {
        before: after.saturating_sub(sum),
        after,
    }
}

fn answer(batch: &mut Batch, step: &Step, reply: &Reply, errors: &mut Errors) {
    if let Reply::Error(words) = reply {
        let class = Class::of_redis(words);
        // Redis counts on past the ceiling, up to 2^63.
        if class.remedy == Remedy::Saturate {
            batch.set_count(step, CEILING);
        } else {
            batch.set_miss(step, &errors.miss(class, words));
        }
        return;
    }
    match (step.kind, reply.number()) {
        (StepKind::Add(sum), Some(total)) => batch.set_count(step, counts(total, sum).before),
        (StepKind::Add(0), None) if *reply == Reply::Nil => batch.set_count(step, 0),
        (StepKind::Refund(_) | StepKind::Expire, Some(left)) => {
            batch.set_count(step, counts(left, 0).after);
        }
        (StepKind::Delete, Some(_)) => batch.answer(step, |charge| {
            let limits = charge.policy.limits.iter();
            Ok(Tally::from_iter(limits.map(|_| Reading::default())).into())
        }),
        _ => batch.set_miss(step, &Errors::unexpected()),
    }
}
