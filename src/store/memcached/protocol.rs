//! Runs batches on one memcached server.

use foldhash::HashMap;

use super::text::{self, Reply, command, key_of};
use crate::{
    algorithm::CEILING,
    model::SECOND,
    net::{Address, Dialler},
    store::{
        Charge, Effect, Scope, StoreError,
        health::Needs,
        node::{
            Access, AccessKind, Batch, Class, Fault, Finding, FollowUp, KEYS_BEHIND_A_PROXY,
            Lifetime, Miss, NodeOptions, Parsed, Protocol, Wire, probe_key,
        },
    },
};

/// memcached reads a larger expiry as a Unix time.
const LONGEST_RELATIVE_EXPIRY: u64 = 30 * 86_400;
/// memcached's clock ticks once a second, so an item can end that much early.
const EXPIRY_MARGIN: u64 = 2;

pub(super) struct MemcachedProtocol {
    dialler: Dialler,
    options: NodeOptions,
    /// `incr` wraps at 2^64, so these keys are to be cut back. Each has its expiry.
    past_ceiling: HashMap<Vec<u8>, u64>,
}

impl MemcachedProtocol {
    pub fn new(dialler: Dialler, options: NodeOptions) -> Self {
        Self {
            dialler,
            options,
            past_ceiling: HashMap::default(),
        }
    }

    /// Only a key's first hit sets its expiry, so that must do for any window on the key.
    fn expiry(&self, access: &Access, charge: &Charge) -> u64 {
        let lifetime = Lifetime::of(charge, access.window, self.options.calendar_months);
        let seconds = lifetime.safe_seconds() + EXPIRY_MARGIN + self.options.jitter();
        if seconds > LONGEST_RELATIVE_EXPIRY {
            // memcached keeps the time in 32 signed bits.
            (charge.now / SECOND + seconds).min(i32::MAX as u64)
        } else {
            seconds
        }
    }

    fn encode_access(&self, out: &mut Vec<u8>, access: &Access, charge: &Charge) {
        let key = key_of(charge);
        match access.kind {
            AccessKind::Add(0) => command(out, "get", &key, format_args!("")),
            AccessKind::Add(sum) => {
                // `add` leaves an existing counter alone, so the pair is exact in one round trip.
                let expiry = self.expiry(access, charge);
                command(out, "add", &key, format_args!(" 0 {expiry} 1\r\n0"));
                command(out, "incr", &key, format_args!(" {sum}"));
            }
            AccessKind::Refund(amount) | AccessKind::GiveBack(amount) => {
                command(out, "decr", &key, format_args!(" {amount}"))
            }
            AccessKind::Delete => command(out, "delete", &key, format_args!("")),
            AccessKind::Expire | AccessKind::Script | AccessKind::Transaction(_) => {}
        }
    }

    fn watch_ceiling(&mut self, access: &Access, charge: &Charge, reply: &Reply) {
        if matches!(reply, Reply::Number(total) if *total > CEILING) {
            let expiry = self.expiry(access, charge);
            self.past_ceiling
                .insert(key_of(charge).into_owned(), expiry);
        } else if !self.past_ceiling.is_empty() {
            self.past_ceiling.remove(&*key_of(charge));
        }
    }
}

fn replies_to(access: &Access) -> usize {
    match access.kind {
        AccessKind::Expire | AccessKind::Script | AccessKind::Transaction(_) => 0,
        AccessKind::Add(1..) => 2,
        _ => 1,
    }
}

/// The count that the access's replies give.
fn count(access: &Access, replies: &[Reply], follow_up: &mut FollowUp) -> Result<u64, Miss> {
    let not_run = |message: &str| StoreError::new(Effect::NotRun, Scope::Key, message);
    let (class, words) = match (access.kind, replies) {
        (_, []) => {
            let message = "memcached can count only one fixed window with `charge: always`";
            return Err(Miss::Failed(not_run(message)));
        }
        (_, [.., Reply::Error(words)]) => (Class::of_memcached(words), words),
        (AccessKind::Add(sum), [.., Reply::Number(total)]) => return Ok(total.saturating_sub(sum)),
        // Whatever became of the `add`, the `incr` found nothing to count in.
        (AccessKind::Add(1..), [Reply::Error(words), _]) => {
            (Class::of_memcached(words).not_run(), words)
        }
        (AccessKind::Add(1..), _) => {
            let message = "memcached could not keep the counter; is it out of memory?";
            return Err(Miss::Again(not_run(message)));
        }
        (_, [Reply::Number(left)]) => return Ok(*left),
        _ => return Ok(0),
    };
    let error = class.error("memcached", words);
    if class.needs_reconnect() {
        follow_up.refusal = Some(words.clone());
        return Err(Miss::Again(error));
    }
    follow_up.probe |= class.scope != Scope::Key;
    Err(Miss::Failed(error))
}

/// A proxy cannot be told from memcached, so every server is tested as if it were one.
fn probe_keys() -> impl Iterator<Item = String> {
    (0..KEYS_BEHIND_A_PROXY).map(|number| probe_key("", number))
}

fn judge<'a>(replies: impl Iterator<Item = &'a Reply>) -> Finding {
    let classed = |words| (Class::of_memcached(words), words);
    Finding::of_keys(replies.map(|reply| reply.error().map(classed)))
}

impl Protocol for MemcachedProtocol {
    type Reply = Reply;
    type Layout = ();

    fn parse(input: &[u8]) -> Parsed<Reply> {
        text::parse(input)
    }

    fn is_integer(charge: &Charge) -> bool {
        charge.policy.integer_limit().is_some()
    }

    async fn connect(&mut self, address: &Address) -> Result<Wire, Fault> {
        let mut wire = Wire::dial(address, &self.dialler, self.options.reply_timeout).await?;
        let mut failure = String::new();
        // Unlike `version`, `get` passes through every proxy. One at a time, since a server that
        // turns us away says so once, and hangs up.
        for key in probe_keys() {
            command(&mut wire.out, "get", key.as_bytes(), format_args!(""));
            match judge(wire.exchange(1, text::parse).await?.iter()) {
                Finding::Working => return Ok(wire),
                Finding::Failing(words) => failure = words,
                Finding::Unusable(words) => return Err(Fault::Refused(words)),
            }
        }
        Err(Fault::Refused(failure))
    }

    fn encode(&mut self, batch: &mut Batch, (): &mut (), out: &mut Vec<u8>) -> usize {
        for access in &batch.accesses {
            self.encode_access(out, access, batch.charge(access));
        }
        batch.accesses.iter().map(replies_to).sum()
    }

    fn interpret(&mut self, batch: &mut Batch, (): &(), mut replies: &[Reply]) -> FollowUp {
        let mut follow_up = FollowUp::default();
        for index in 0..batch.accesses.len() {
            let access = batch.accesses[index];
            let Some((own, rest)) = replies.split_at_checked(replies_to(&access)) else {
                break;
            };
            replies = rest;
            if let Some(reply) = own.last() {
                self.watch_ceiling(&access, batch.charge(&access), reply);
            }
            match count(&access, own, &mut follow_up) {
                Ok(count) => batch.set_count(&access, count),
                Err(miss) => batch.set_miss(&access, &miss),
            }
        }
        follow_up
    }

    fn encode_upkeep(&mut self, out: &mut Vec<u8>) -> usize {
        let count = self.past_ceiling.len();
        for (key, expiry) in self.past_ceiling.drain() {
            let length = CEILING.ilog10() + 1;
            command(
                out,
                "set",
                &key,
                format_args!(" 0 {expiry} {length}\r\n{CEILING}"),
            );
        }
        count
    }

    fn encode_probe(&mut self, _: Needs, out: &mut Vec<u8>) -> usize {
        for key in probe_keys() {
            command(
                out,
                "add",
                key.as_bytes(),
                format_args!(" 0 {EXPIRY_MARGIN} 1\r\n0"),
            );
            command(out, "delete", key.as_bytes(), format_args!(""));
        }
        2 * KEYS_BEHIND_A_PROXY
    }

    fn judge_probe(&mut self, replies: &[Reply]) -> Finding {
        judge(replies.iter().step_by(2))
    }
}
