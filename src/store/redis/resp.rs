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

    pub fn add(&mut self, name: &str, arguments: &[impl AsRef<[u8]>]) {
        self.start(name, arguments.len());
        for argument in arguments {
            self.bytes(argument.as_ref());
        }
    }

    /// Starts a command that `arguments` more calls of `bytes` or `number` will complete.
    #[inline]
    pub fn start(&mut self, name: &str, arguments: usize) -> &mut Self {
        self.count += 1;
        self.header(b'*', arguments + 1).bytes(name.as_bytes())
    }

    #[inline]
    pub fn bytes(&mut self, argument: &[u8]) -> &mut Self {
        self.header(b'$', argument.len());
        self.out.extend_from_slice(argument);
        self.out.extend_from_slice(b"\r\n");
        self
    }

    pub fn number(&mut self, argument: u64) -> &mut Self {
        if argument == 1 {
            // As for most hits.
            self.out.extend_from_slice(b"$1\r\n1\r\n");
            return self;
        }
        self.bytes(itoa::Buffer::new().format(argument).as_bytes())
    }

    /// Most lengths are short, and a copy of known size is much the cheaper.
    #[inline]
    fn header(&mut self, kind: u8, length: usize) -> &mut Self {
        let out = &mut *self.out;
        match length {
            0..10 => out.extend_from_slice(&[kind, digit(length), b'\r', b'\n']),
            10..100 => {
                out.extend_from_slice(&[kind, digit(length / 10), digit(length), b'\r', b'\n']);
            }
            _ => self.long_header(kind, length),
        }
        self
    }

    #[cold]
    fn long_header(&mut self, kind: u8, length: usize) {
        self.out.push(kind);
        self.out
            .extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        self.out.extend_from_slice(b"\r\n");
    }
}

/// The last digit.
fn digit(number: usize) -> u8 {
    b'0' + (number % 10) as u8
}

pub(super) fn parse(input: &[u8]) -> Parsed<Reply> {
    let mut rest = input;
    // Nearly every reply is an integer, and needs none of the rest.
    if let Ok((b':', body)) = line(&mut rest)
        && let Some(number) = integer(body)
    {
        return Parsed::Whole(Reply::Integer(number), input.len() - rest.len());
    }
    rest = input;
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
    let (sign, digits) = match text {
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    let append = |number: i64, byte: &u8| {
        let digit = i64::from(char::from(*byte).to_digit(10)?);
        number.checked_mul(10)?.checked_add(sign * digit)
    };
    digits.first().and(digits.iter().try_fold(0, append))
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
        fn any_integer_is_read(number in prop_oneof![any::<i64>(), Just(i64::MIN), -9..9i64]) {
            prop_assert_eq!(integer(number.to_string().as_bytes()), Some(number));
        }

        #[test]
        fn commands_are_encoded_as_the_redis_crate_does(key in prop::collection::vec(any::<u8>(), 0..200), amount in prop_oneof![0..20u64, any::<u64>()]) {
            let mut out = Vec::new();
            Commands::new(&mut out).start("INCRBY", 2).bytes(&key).number(amount);
            let expected = redis::cmd("INCRBY").arg(&key[..]).arg(amount).get_packed_command();
            prop_assert_eq!(out, expected);
        }
    }
}
