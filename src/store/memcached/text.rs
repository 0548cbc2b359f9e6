//! memcached's text protocol, and the keys that it takes.

use std::{borrow::Cow, fmt, io::Write};

use sha2::{Digest, Sha256};

use crate::{
    model::SECOND,
    store::{Charge, node::Parsed},
};

const LONGEST_KEY: usize = 250;

/// The key as the reference has it, unless memcached would refuse that.
pub(super) fn key_of(charge: &Charge) -> Cow<'_, [u8]> {
    let mut key = Cow::Borrowed(charge.key());
    if !charge.key.is_plain {
        // With no script to keep the window, the key names it.
        let window = charge.window();
        let name = format!("{}-{}", window.start / SECOND, window.end / SECOND);
        key.to_mut().extend(name.bytes());
    }
    if key.len() > LONGEST_KEY || key.iter().any(|byte| *byte <= b' ' || *byte == 0x7F) {
        let digest = crate::model::hex::encode(&Sha256::digest(&key));
        key = format!("sha256:{digest}").into_bytes().into();
    }
    key
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Number(u64),
    /// The key does not exist.
    Missing,
    Done,
    Error(String),
}

impl Reply {
    pub fn error(&self) -> Option<&str> {
        match self {
            Self::Error(words) => Some(words),
            _ => None,
        }
    }
}

pub(super) fn parse(input: &[u8]) -> Parsed<Reply> {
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
            (Some(value), Some(b"END")) => number(value)
                .unwrap_or_else(|| Reply::Error("CLIENT_ERROR the key holds no number".into())),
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

pub(super) fn command(out: &mut Vec<u8>, name: &str, key: &[u8], rest: fmt::Arguments) {
    out.extend_from_slice(name.as_bytes());
    out.push(b' ');
    out.extend_from_slice(key);
    // Writing to a vector cannot fail.
    _ = write!(out, "{rest}\r\n");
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
            String::from_utf8(key_of(&plain_charge(text, 1, Op::PEEK)).into_owned()).unwrap()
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
