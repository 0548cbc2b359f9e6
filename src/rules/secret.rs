//! The hash that stands for a secret value. It is stored in keys, so its form must not change.
//!
//! A hash cannot be matched against a pattern. So where a pattern took the value, the hash is
//! followed by a tag that names that rule, and the commands can find the same counter again.

use sha2::{Digest, Sha256};

use crate::model::hex;

const PREFIX: &str = "sha256:";
/// At 128 bits, no two clients share a counter by chance.
const HASH_BYTES: usize = 16;
/// A tag only has to tell apart the rules of one level.
const TAG_BYTES: usize = 8;

pub(crate) fn hash(value: &str) -> String {
    let digest = Sha256::digest(value);
    format!("{PREFIX}{}", hex::encode(&digest[..HASH_BYTES]))
}

/// The tag of the rule with this label.
pub(super) fn tag(label: &str) -> String {
    hex::encode(&Sha256::digest(label)[..TAG_BYTES])
}

pub(super) fn tagged(hash: &str, tag: &str) -> String {
    format!("{hash}-{tag}")
}

pub(crate) fn tag_of(hash: &str) -> Option<&str> {
    hash.split_once('-').map(|(_, tag)| tag)
}

pub(crate) fn without_tag(hash: &str) -> &str {
    hash.split_once('-').map_or(hash, |(bare, _)| bare)
}

/// Whether the text has the form of a hash, with or without a tag.
pub(crate) fn is_hash(text: &str) -> bool {
    let Some(rest) = text.strip_prefix(PREFIX) else {
        return false;
    };
    match rest.split_once('-') {
        Some((hash, tag)) => is_hex(hash, HASH_BYTES) && is_hex(tag, TAG_BYTES),
        None => is_hex(rest, HASH_BYTES),
    }
}

fn is_hex(text: &str, bytes: usize) -> bool {
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    text.len() == 2 * bytes && text.bytes().all(is_digit)
}

/// How a rule's own value is shown. One that is a hash already, or says nothing, stays as it is.
pub(super) fn hide(value: &str) -> String {
    if matches!(value, "" | "*") || is_hash(value) {
        value.to_owned()
    } else {
        hash(value)
    }
}
