//! Turns a file's bytes into text, whichever way an editor saved them.

use std::borrow::Cow;

pub(crate) struct Text<'a> {
    pub content: Cow<'a, str>,
    /// Some bytes were not valid, and now read U+FFFD. That is harmless in a comment alone.
    pub lossy: bool,
}

pub(crate) fn decode(bytes: &[u8]) -> Text<'_> {
    match bytes {
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // YAML starts with an ASCII character, so a zero byte gives UTF-16 away without a mark.
        [1..=0xFF, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0xFF, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Text<'_> {
    // The strict check is many times as fast.
    let content = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from);
    Text {
        lossy: matches!(content, Cow::Owned(_)),
        content,
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Text<'static> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut content = String::from_utf16_lossy(&Vec::from_iter(pairs.iter().copied().map(unit)));
    if !odd.is_empty() {
        content.push(char::REPLACEMENT_CHARACTER);
    }
    Text {
        lossy: content.contains(char::REPLACEMENT_CHARACTER),
        content: content.into(),
    }
}
