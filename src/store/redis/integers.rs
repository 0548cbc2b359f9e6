//! The commands for plain counters and resets, and what their replies mean.

use bytes::Bytes;

use super::{
    errors::Errors,
    known_expiries::{Increment, KnownExpiries},
    peer::Peer,
    resp::{Commands, Reply},
};
use crate::{
    algorithm::{CEILING, Reading},
    store::{
        Charge, Effect,
        node::{Access, AccessKind, Batch, Class, Lifetime, Remedy},
    },
};

/// Subtracts from a counter, not below zero, and returns what is left. It takes the whole count
/// away and adds the rest: SET would change the expiry, and Lua cannot subtract exactly past 2^53.
const REFUND: &str = "local count = redis.call('GET', KEYS[1]) \
    if not count or tonumber(count) <= 0 then return 0 end \
    local left = math.max(math.min(tonumber(count), 2^53) - ARGV[1], 0) \
    redis.call('INCRBY', KEYS[1], '-' .. count) \
    return redis.call('INCRBY', KEYS[1], string.format('%.0f', left))";

/// Keys that were reset before their hits were given back, and what each is short of 0.
pub(super) type BelowZero = Vec<(Bytes, u64)>;

pub(super) struct Integers<'a> {
    pub peer: &'a Peer,
    pub known: &'a mut KnownExpiries,
    pub below_zero: &'a mut BelowZero,
}

/// ASKING holds for one command.
pub(super) fn ask_if_redirected(commands: &mut Commands, access: &Access) {
    if access.asking {
        commands.start("ASKING", 0);
    }
}

impl Integers<'_> {
    pub fn encode(&mut self, commands: &mut Commands, access: &Access, charge: &Charge) {
        if access.kind == AccessKind::Expire {
            return self.encode_expiry(commands, access, charge);
        }
        ask_if_redirected(commands, access);
        match access.kind {
            AccessKind::Add(0) => {
                commands.start("GET", 1).bytes(charge.key());
            }
            AccessKind::Add(sum) => {
                commands.start("INCRBY", 2).bytes(charge.key()).number(sum);
                if !self
                    .known
                    .covers(self.peer.id_of(access.hash), access.window)
                {
                    self.encode_expiry(commands, access, charge);
                }
            }
            AccessKind::Refund(amount) => {
                commands.start("EVAL", 4).bytes(REFUND.as_bytes());
                commands.number(1).bytes(charge.key()).number(amount);
            }
            AccessKind::GiveBack(hits) => {
                commands.start("INCRBY", 2).bytes(charge.key());
                commands.bytes(format!("-{hits}").as_bytes());
            }
            AccessKind::Delete => {
                commands.start("DEL", 1).bytes(charge.key());
                self.known.forget(self.peer.id_of(access.hash));
            }
            AccessKind::Expire | AccessKind::Script | AccessKind::Transaction(_) => {}
        }
    }

    /// Never shortens the expiry of a longer window that shares the key.
    fn encode_expiry(&self, commands: &mut Commands, access: &Access, charge: &Charge) {
        let options = self.peer.shared.options;
        let lifetime = Lifetime::of(charge, access.window, options.calendar_months);
        let jitter = options.jitter();
        if lifetime.shared_seconds.is_some() && self.peer.identity.extends_expiries {
            // GT alone leaves a new key without an expiry.
            for condition in [b"NX", b"GT"] {
                ask_if_redirected(commands, access);
                commands.start("EXPIRE", 3).bytes(charge.key());
                commands
                    .number(lifetime.own_seconds + jitter)
                    .bytes(condition);
            }
        } else {
            ask_if_redirected(commands, access);
            commands.start("EXPIRE", 2).bytes(charge.key());
            commands.number(lifetime.safe_seconds() + jitter);
        }
    }

    /// `replies` are those to the access's `sent` commands, as far as they arrived.
    pub fn interpret(
        &mut self,
        batch: &mut Batch,
        access: &Access,
        sent: usize,
        replies: &[Reply],
        errors: &mut Errors,
    ) {
        let stride = 1 + usize::from(access.asking);
        let mut own = replies.iter().skip(stride - 1).step_by(stride);
        let reply = match access.kind {
            AccessKind::Expire if replies.len() < sent => None,
            AccessKind::Expire => own
                .clone()
                .find(|reply| reply.error().is_some())
                .or(own.next()),
            _ => own.next(),
        };
        if let AccessKind::Add(sum @ 1..) = access.kind {
            // A proxy with several connections may run the EXPIRE first, and it then finds no key.
            // One with a condition may rightly answer 0.
            let is_plain = sent == 2 * stride;
            let ran = |it: &Reply| it.error().is_none() && !(is_plain && *it == Reply::Integer(0));
            let expiries_ran = replies.len() == sent && own.all(ran);
            let expiry_ran = (sent > stride).then_some(expiries_ran);
            if !self.has_expiry(access, sum, reply, expiry_ran) {
                self.peer
                    .shared
                    .expire_later
                    .add(batch.longest_charge(access), reply.is_none());
            }
        }
        if let AccessKind::GiveBack(hits) = access.kind {
            self.mend(batch.charge(access), hits, reply);
        }
        if let Some(reply) = reply {
            answer(batch, access, reply, errors);
        }
    }

    /// If the key had gone, giving hits back has made it anew: below 0, and with no expiry.
    fn mend(&mut self, charge: &Charge, hits: u64, reply: Option<&Reply>) {
        match reply {
            Some(Reply::Integer(0..)) => return,
            Some(Reply::Integer(total)) => {
                let shortfall = total.unsigned_abs().min(hits);
                self.below_zero.push((charge.key.name.clone(), shortfall));
            }
            _ => {}
        }
        self.peer.shared.expire_later.add(charge, reply.is_none());
    }

    /// Whether the key of an INCRBY is sure not to lack its expiry. `expiry_ran` is `None` if no
    /// EXPIRE was sent.
    fn has_expiry(
        &mut self,
        access: &Access,
        sum: u64,
        reply: Option<&Reply>,
        expiry_ran: Option<bool>,
    ) -> bool {
        let id = self.peer.id_of(access.hash);
        match (reply, expiry_ran) {
            (Some(Reply::Integer(total)), None) => {
                self.known
                    .confirm(id, access.window, increment(*total, sum))
            }
            (Some(Reply::Integer(total)), Some(true)) => {
                self.known.learn(id, access.window, increment(*total, sum));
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

fn increment(total: i64, sum: u64) -> Increment {
    let after = u64::try_from(total).unwrap_or(0);
    Increment {
        before: after.saturating_sub(sum),
        after,
    }
}

fn answer(batch: &mut Batch, access: &Access, reply: &Reply, errors: &mut Errors) {
    if let Reply::Error(words) = reply {
        let class = Class::of_redis(words);
        // Redis counts on past the ceiling, up to 2^63.
        if class.remedy == Remedy::Saturate {
            batch.set_count(access, CEILING);
        } else {
            batch.set_miss(access, &errors.miss(class, words));
        }
        return;
    }
    match (access.kind, reply.number()) {
        (AccessKind::Add(sum), Some(total)) => {
            batch.set_count(access, increment(total, sum).before)
        }
        (AccessKind::Add(0), None) if *reply == Reply::Nil => batch.set_count(access, 0),
        (AccessKind::Refund(_) | AccessKind::GiveBack(_) | AccessKind::Expire, Some(left)) => {
            batch.set_count(access, increment(left, 0).after);
        }
        (AccessKind::Delete, Some(_)) => batch.answer(access, |charge| {
            let limits = charge.policy.limits.iter();
            Ok(limits.map(|_| Reading::default()).collect())
        }),
        _ => batch.set_miss(access, &Errors::unexpected()),
    }
}
