//! Runs a batch on one memcached server, in its text protocol.

use std::{borrow::Cow, io::Write, sync::Arc};

use sha2::{Digest, Sha256};

use crate::net::{Address, dial};
use crate::{
    algorithm::{CEILING, SECOND},
    store::{
        Charge, StoreError,
        node::{Batch, Fault, Miss, NodeOptions, Parsed, Protocol, Step, StepKind, Wire},
    },
    tls::ClientTls,
};

const LONGEST_KEY: usize = 250;
/// memcached reads a larger expiry as a Unix time.
const LONGEST_RELATIVE_EXPIRY: u64 = 30 * 86_400;
/// memcached's clock ticks once a second, so an item can end that much early.
const EXPIRY_MARGIN: u64 = 2;

/// The key as the reference has it, unless memcached would refuse that.
pub(super) fn key_of(charge: &Charge) -> Cow<'_, [u8]> {
    let mut key = Cow::Borrowed(&*charge.key);
    if !charge.policy.plain {
        // With no script to keep the window, the key names it.
        let window = charge.window();
        key.to_mut()
            .extend(format!("{}-{}", window.start / SECOND, window.end / SECOND).bytes());
    }
    if key.len() > LONGEST_KEY || key.iter().any(|byte| *byte <= b' ' || *byte == 0x7F) {
        key = format!("sha256:{}", crate::hex::encode(&Sha256::digest(&key)))
            .into_bytes()
            .into();
    }
    key
}

#[derive(Debug, PartialEq, Eq)]
enum Reply {
    Number(u64),
    /// The key does not exist.
    Missing,
    Done,
    Error(String),
}

fn parse(input: &[u8]) -> Parsed<Reply> {
    let mut lines = input.split_inclusive(|byte| *byte == b'\n');
    let mut length = 0;
    let mut next = || {
        let line = lines.next().filter(|line| line.ends_with(b"\n"))?;
        length += line.len();
        Some(line.trim_ascii_end())
    };
    let number = |text: &[u8]| str::from_utf8(text).ok()?.parse().ok().map(Reply::Number);
    let Some(line) = next() else {
        return Parsed::Partial;
    };
    let reply = match line.split(|byte| *byte == b' ').next().unwrap_or_default() {
        b"VALUE" => match (next(), next()) {
            (Some(value), Some(b"END")) => {
                number(value).unwrap_or_else(|| Reply::Error("the key holds no number".into()))
            }
            (_, None) => return Parsed::Partial,
            _ => return Parsed::Garbled,
        },
        b"END" | b"NOT_FOUND" => Reply::Missing,
        b"STORED" | b"NOT_STORED" | b"DELETED" => Reply::Done,
        b"ERROR" | b"CLIENT_ERROR" | b"SERVER_ERROR" => {
            Reply::Error(String::from_utf8_lossy(line).into_owned())
        }
        _ => match number(line) {
            Some(reply) => reply,
            None => return Parsed::Garbled,
        },
    };
    Parsed::Whole(reply, length)
}

fn command(out: &mut Vec<u8>, name: &str, key: &[u8], rest: std::fmt::Arguments) {
    out.extend_from_slice(name.as_bytes());
    out.push(b' ');
    out.extend_from_slice(key);
    // Writing to a vector cannot fail.
    _ = write!(out, "{rest}\r\n");
}

pub(super) struct MemcachedProtocol {
    address: Address,
    tls: Option<Arc<ClientTls>>,
    options: NodeOptions,
    replies: Vec<Reply>,
}

impl MemcachedProtocol {
    pub fn new(address: Address, tls: Option<Arc<ClientTls>>, options: NodeOptions) -> Self {
        Self {
            address,
            tls,
            options,
            replies: Vec::new(),
        }
    }

    fn expiry(&self, step: &Step, charge: &Charge) -> u64 {
        let seconds = step.window_seconds
            + EXPIRY_MARGIN
            + fastrand::u64(..self.options.expiry_jitter_seconds.max(1));
        // memcached keeps the time in 32 signed bits.
        if seconds > LONGEST_RELATIVE_EXPIRY {
            (charge.now / SECOND + seconds).min(i32::MAX as u64)
        } else {
            seconds
        }
    }

    /// Returns how many replies the step will get.
    fn encode(&self, out: &mut Vec<u8>, step: &Step, charge: &Charge) -> usize {
        let key = key_of(charge);
        match step.kind {
            StepKind::Add(0) => command(out, "get", &key, format_args!("")),
            StepKind::Add(sum) => {
                // `add` leaves an existing counter alone, so the pair is exact in one round trip.
                command(
                    out,
                    "add",
                    &key,
                    format_args!(" 0 {} 1\r\n0", self.expiry(step, charge)),
                );
                command(out, "incr", &key, format_args!(" {sum}"));
                return 2;
            }
            StepKind::Refund(amount) => command(out, "decr", &key, format_args!(" {amount}")),
            StepKind::Delete => command(out, "delete", &key, format_args!("")),
            StepKind::Expire | StepKind::Script => return 0,
        }
        1
    }
}

impl Protocol for MemcachedProtocol {
    fn is_integer(charge: &Charge) -> bool {
        charge.policy.simple_count().is_some()
    }

    async fn connect(&mut self) -> Result<Wire, String> {
        let mut wire = Wire::new(
            dial(&self.address, self.tls.as_deref()).await?,
            self.options.patience,
        );
        self.probe(&mut wire)
            .await
            .map_err(|fault| fault.to_string())??;
        Ok(wire)
    }

    async fn execute(&mut self, wire: &mut Wire, batch: &mut Batch) -> Result<(), Fault> {
        let counts: Vec<_> = batch
            .steps
            .iter()
            .map(|step| self.encode(&mut wire.out, step, &batch.charges[step.charge]))
            .collect();
        let exchanged = wire
            .exchange(counts.iter().sum(), parse, &mut self.replies)
            .await;

        let mut replies = std::mem::take(&mut self.replies);
        let mut arrived = replies.drain(..);
        let mut past_ceiling = foldhash::HashMap::default();
        for (step, count) in batch.steps.iter_mut().zip(counts) {
            let charge = &batch.charges[step.charge];
            let Some(last) = count.checked_sub(1) else {
                step.set_miss(Miss::Failed(StoreError::not_counted(
                    "memcached can count only one fixed window with `charge: always`",
                )));
                continue;
            };
            let Some(reply) = arrived.nth(last) else {
                break;
            };
            match reply {
                Reply::Number(total) if total > CEILING => {
                    _ = past_ceiling.insert(key_of(charge), self.expiry(step, charge))
                }
                _ if !past_ceiling.is_empty() => _ = past_ceiling.remove(&key_of(charge)),
                _ => {}
            }
            match (step.kind, reply) {
                (_, Reply::Error(message)) => step.set_miss(Miss::Failed(StoreError::not_counted(
                    format!("memcached answered: {message}"),
                ))),
                (StepKind::Add(sum), Reply::Number(total)) => {
                    step.set_count(total.saturating_sub(sum))
                }
                (StepKind::Add(1..), _) => step.set_miss(Miss::Again(StoreError::not_counted(
                    "memcached could not keep the counter; is it out of memory?",
                ))),
                (_, Reply::Number(left)) => step.set_count(left),
                _ => step.set_count(0),
            }
        }
        drop(arrived);
        self.replies = replies;
        exchanged?;

        // `incr` wraps at 2^64, so a counter is cut back each time that it passes the ceiling.
        if past_ceiling.is_empty() {
            return Ok(());
        }
        let ceiling = CEILING.to_string();
        for (key, expiry) in &past_ceiling {
            command(
                &mut wire.out,
                "set",
                key,
                format_args!(" 0 {expiry} {}\r\n{ceiling}", ceiling.len()),
            );
        }
        wire.exchange(past_ceiling.len(), parse, &mut self.replies)
            .await
    }

    async fn probe(&mut self, wire: &mut Wire) -> Result<Result<(), String>, Fault> {
        // Unlike `version`, this passes through every proxy.
        command(&mut wire.out, "get", b"headgate_probe", format_args!(""));
        wire.exchange(1, parse, &mut self.replies).await?;
        Ok(if let Some(Reply::Error(message)) = self.replies.pop() {
            Err(message)
        } else {
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        algorithm::Op,
        testing::{assert_parses_when_whole, mutated, plain_charge, seeded},
    };

    const SAMPLES: [&[u8]; 5] = [
        b"17\r\n",
        b"VALUE k 0 3\r\n9  \r\nEND\r\n",
        b"END\r\n",
        b"NOT_STORED\r\n",
        b"SERVER_ERROR full\r\n",
    ];

    #[test]
    fn a_reply_is_partial_until_its_last_byte() {
        let expected = [
            Reply::Number(17),
            Reply::Number(9),
            Reply::Missing,
            Reply::Done,
            Reply::Error("SERVER_ERROR full".into()),
        ];
        for (sample, reply) in SAMPLES.into_iter().zip(expected) {
            assert_parses_when_whole(parse, sample, &reply);
        }
    }

    #[test]
    fn the_hashed_key_format_is_pinned() {
        let key = |text| {
            String::from_utf8(key_of(&plain_charge(text, 1, Op::LOOK)).into_owned()).unwrap()
        };
        assert_eq!(key("d_user_é_0"), "d_user_é_0");
        assert_eq!(
            key("a b"),
            "sha256:c8687a08aa5d6ed2044328fa6a697ab8e96dc34291e8c2034ae8c38e6fcc6d65"
        );
    }

    proptest! {
        #![proptest_config(seeded(2_000))]

        #[test]
        fn fuzz_replies(bytes in mutated(&SAMPLES)) {
            if let Parsed::Whole(_, length) = parse(&bytes) {
                prop_assert!((1..=bytes.len()).contains(&length));
            }
        }
    }
}
