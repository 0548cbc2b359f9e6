//! The little of RESP2 that we need, without a general client's allocations.

use smallvec::SmallVec;

use crate::store::node::Parsed;

/// CLUSTER SLOTS nests deepest, at four.
const DEEPEST_ARRAY: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Integer(i64),
    Text(SmallVec<[u8; 16]>),
    Array(Vec<Reply>),
    Nil,
    Error(String),
}

impl Reply {
    /// An integer, or text that spells one. Dragonfly sends a script's numbers as floats in text.
    pub fn number(&self) -> Option<i64> {
        if let Self::Integer(number) = self {
            return Some(*number);
        }
        let text = self.text()?;
        text.parse().ok().or_else(|| {
            let float = text.parse::<f64>().ok()?;
            (float.fract() == 0.0).then_some(float as i64)
        })
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Text(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// Empty unless it is an array.
    pub fn items(&self) -> &[Self] {
        match self {
            Self::Array(items) => items,
            _ => &[],
        }
    }

    pub fn error(&self) -> Option<&str> {
        match self {
            Self::Error(message) => Some(message),
            _ => None,
        }
    }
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
    match reply(&mut rest, 0) {
        Ok(reply) => Parsed::Whole(reply, input.len() - rest.len()),
        Err(stop) => stop,
    }
}

fn reply(input: &mut &[u8], depth: usize) -> Result<Reply, Parsed<Reply>> {
    if depth > DEEPEST_ARRAY || input.first().is_some_and(|kind| !b":+-$*".contains(kind)) {
        return Err(Parsed::Garbled);
    }
    let (kind, body) = line(input)?;
    let number = match kind {
        b'+' => return Ok(Reply::Text(body.into())),
        b'-' => return Ok(Reply::Error(String::from_utf8_lossy(body).into_owned())),
        _ => integer(body).ok_or(Parsed::Garbled)?,
    };
    match (kind, usize::try_from(number)) {
        (b':', _) => Ok(Reply::Integer(number)),
        (_, Err(_)) => Ok(Reply::Nil),
        (b'$', Ok(length)) => {
            let whole = input.split_at_checked(length.saturating_add(2));
            let (text, rest) = whole.ok_or(Parsed::Partial)?;
            *input = rest;
            let text = text.strip_suffix(b"\r\n").ok_or(Parsed::Garbled)?;
            Ok(Reply::Text(SmallVec::from_slice(text)))
        }
        (_, Ok(length)) => {
            let items: Result<_, _> = (0..length).map(|_| reply(input, depth + 1)).collect();
            items.map(Reply::Array)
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
        b"*2\r\n:1\r\n*1\r\n:2\r\n",
    ];

    fn text(text: &str) -> Reply {
        Reply::Text(text.as_bytes().into())
    }

    #[test]
    fn a_whole_number_may_come_as_text() {
        let read = ["42", "42.0", "1e+15", "0.5", "inf", "x"].map(|each| text(each).number());
        assert_eq!(
            read,
            [Some(42), Some(42), Some(10i64.pow(15)), None, None, None]
        );
    }

    #[test]
    fn a_reply_is_partial_until_its_last_byte() {
        let expected = [
            Reply::Integer(-12),
            text("42"),
            Reply::Nil,
            text("OK"),
            Reply::Error("ERR no".into()),
            Reply::Array(vec![
                Reply::Integer(1),
                Reply::Array(vec![Reply::Integer(2)]),
            ]),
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
            let expected = redis::cmd("INCRBY").arg(&key[..]).arg(amount).get_packed_command();
            prop_assert_eq!(out, expected);
        }
    }
}
