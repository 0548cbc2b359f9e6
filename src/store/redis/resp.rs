//! The little of RESP2 that the request path needs, without the general client's allocations.

use smallvec::SmallVec;

use crate::store::node::Parsed;

/// Two integers for each limit of a rule, with room to spare.
const LONGEST_ARRAY: usize = 256;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    /// An integer, or a string that spells one.
    Integer(i64),
    Integers(SmallVec<[i64; 2]>),
    Nil,
    Text,
    Error(String),
}

/// Appends commands to a pipeline.
pub(super) struct Commands<'a> {
    out: &'a mut Vec<u8>,
    pub count: usize,
}

impl<'a> Commands<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        Self { out, count: 0 }
    }

    /// Starts a command that `arguments` more calls of `bytes` or `number` will complete.
    pub fn start(&mut self, name: &str, arguments: usize) -> &mut Self {
        self.count += 1;
        self.header(b'*', arguments + 1).bytes(name.as_bytes())
    }

    pub fn bytes(&mut self, argument: &[u8]) -> &mut Self {
        self.header(b'$', argument.len());
        self.out.extend_from_slice(argument);
        self.out.extend_from_slice(b"\r\n");
        self
    }

    pub fn number(&mut self, argument: u64) -> &mut Self {
        self.bytes(itoa::Buffer::new().format(argument).as_bytes())
    }

    fn header(&mut self, kind: u8, length: usize) -> &mut Self {
        self.out.push(kind);
        self.out
            .extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        self.out.extend_from_slice(b"\r\n");
        self
    }
}

pub(super) fn parse(input: &[u8]) -> Parsed<Reply> {
    let mut rest = input;
    match reply(&mut rest) {
        Ok(reply) => Parsed::Whole(reply, input.len() - rest.len()),
        Err(stop) => stop,
    }
}

fn reply(input: &mut &[u8]) -> Result<Reply, Parsed<Reply>> {
    if input.first().is_some_and(|kind| !b":+-$*".contains(kind)) {
        return Err(Parsed::Garbled);
    }
    let (kind, body) = line(input)?;
    let number = || integer(body).ok_or(Parsed::Garbled);
    match kind {
        b':' => Ok(Reply::Integer(number()?)),
        b'+' => Ok(Reply::Text),
        b'-' => Ok(Reply::Error(String::from_utf8_lossy(body).into_owned())),
        _ => {
            let Ok(length) = usize::try_from(number()?) else {
                return Ok(Reply::Nil);
            };
            if kind == b'$' {
                let (text, rest) = input
                    .split_at_checked(length.saturating_add(2))
                    .ok_or(Parsed::Partial)?;
                *input = rest;
                let text = text.strip_suffix(b"\r\n").ok_or(Parsed::Garbled)?;
                return Ok(integer(text).map_or(Reply::Text, Reply::Integer));
            }
            if length > LONGEST_ARRAY {
                return Err(Parsed::Garbled);
            }
            let item = |_| {
                line(input).and_then(|(kind, body)| {
                    integer(body)
                        .filter(|_| kind == b':')
                        .ok_or(Parsed::Garbled)
                })
            };
            (0..length)
                .map(item)
                .collect::<Result<_, _>>()
                .map(Reply::Integers)
        }
    }
}

fn line<'a>(input: &mut &'a [u8]) -> Result<(u8, &'a [u8]), Parsed<Reply>> {
    let end = input
        .iter()
        .position(|byte| *byte == b'\n')
        .ok_or(Parsed::Partial)?;
    let (line, rest) = input.split_at(end + 1);
    *input = rest;
    match line {
        [kind, body @ .., b'\r', b'\n'] => Ok((*kind, body)),
        _ => Err(Parsed::Garbled),
    }
}

fn integer(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{assert_parses_when_whole, mutated, seeded};

    const SAMPLES: [&[u8]; 6] = [
        b":-12\r\n",
        b"$2\r\n42\r\n",
        b"$-1\r\n",
        b"+OK\r\n",
        b"-ERR no\r\n",
        b"*2\r\n:1\r\n:2\r\n",
    ];

    #[test]
    fn a_reply_is_partial_until_its_last_byte() {
        let expected = [
            Reply::Integer(-12),
            Reply::Integer(42),
            Reply::Nil,
            Reply::Text,
            Reply::Error("ERR no".into()),
            Reply::Integers([1, 2].into()),
        ];
        for (sample, reply) in SAMPLES.into_iter().zip(expected) {
            assert_parses_when_whole(parse, sample, &reply);
        }
    }

    proptest! {
        #![proptest_config(seeded(2_000))]

        #[test]
        fn fuzz_replies(bytes in mutated(&SAMPLES)) {
            if let Parsed::Whole(_, length) = parse(&bytes) {
                prop_assert!((1..=bytes.len()).contains(&length));
            }
        }

        #[test]
        fn commands_are_encoded_as_the_redis_crate_does(key: Vec<u8>, amount: u64) {
            let mut out = Vec::new();
            Commands::new(&mut out).start("INCRBY", 2).bytes(&key).number(amount);
            prop_assert_eq!(out, redis::cmd("INCRBY").arg(&key[..]).arg(amount).get_packed_command());
        }
    }
}
