//! Builds the keys that counters are stored under. Stored keys outlive a release: tests pin each form.
//!
//! | Form | Key |
//! |---|---|
//! | The reference's | `shop_user_a_1767225600` |
//! | Escaped | `shop_user_a%5Fb_hour_1767225600` |
//! | Scripted | `hg1\|shop\|user=a\|` |
//! | Scripted, for an override of two hours | `hg1\|shop\|user=a\|7200\|` |

use bytes::{BufMut, Bytes, BytesMut};

use super::{Options, matching::Match};
use crate::{
    algorithm::{Micros, Policy, SECOND, Window},
    descriptor::Descriptor,
    rules::Rules,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum KeyFormat {
    /// Ambiguous, but shared with replicas of the reference.
    #[default]
    Reference,
    Escaped,
}

/// Braces are among them, so that a client cannot choose a cluster's slot.
const SCRIPTED_SPECIALS: &[u8] = b"%|=~{}";
const ESCAPED_SPECIALS: &[u8] = b"%_~{}";
/// Holds the keys of most requests in one allocation.
const BUFFER_BYTES: usize = 128;

pub(super) struct Keys<'a> {
    options: &'a Options,
    rules: &'a Rules,
    domain: &'a str,
    now: Micros,
    buffer: BytesMut,
}

impl<'a> Keys<'a> {
    pub fn new(options: &'a Options, rules: &'a Rules, domain: &'a str, now: Micros) -> Self {
        Self {
            options,
            rules,
            domain,
            now,
            buffer: BytesMut::new(),
        }
    }

    pub fn next(&mut self, descriptor: &Descriptor, found: &Match, policy: &Policy) -> Bytes {
        let plain_limit = policy.simple_count().filter(|_| policy.plain);
        let (specials, between, after): (&[u8], _, _) = match (plain_limit, self.options.key_format)
        {
            (None, _) => (SCRIPTED_SPECIALS, b'=', b'|'),
            (Some(_), KeyFormat::Escaped) => (ESCAPED_SPECIALS, b'_', b'_'),
            (Some(_), KeyFormat::Reference) => (b"", b'_', b'_'),
        };
        if self.buffer.capacity() == 0 {
            self.buffer.reserve(BUFFER_BYTES);
        }
        self.buffer.put_slice(self.options.key_prefix.as_bytes());
        if plain_limit.is_none() {
            self.buffer.put_slice(b"hg1|");
        }
        self.put(self.domain, specials, after);
        for (position, entry) in descriptor.entries.iter().enumerate() {
            let node = found.trail.get(position).map(|id| self.rules.node(*id));
            self.put(&entry.key, specials, between);
            // Sets a pattern apart from a client that sends the pattern's text as its value.
            if !specials.is_empty() && node.is_some_and(|node| node.flags.share_threshold) {
                self.buffer.put_u8(b'~');
            }
            self.put(
                &node.map_or(entry.value.as_str().into(), |node| {
                    node.counted_value(entry)
                }),
                specials,
                after,
            );
        }
        if let Some(limit) = plain_limit {
            if self.options.key_format == KeyFormat::Escaped {
                self.put(limit.unit.name(), b"", after);
            }
            let start =
                Window::containing(self.now, limit, self.options.calendar_months).start / SECOND;
            self.buffer
                .put_slice(itoa::Buffer::new().format(start).as_bytes());
        } else if let (None, Some(limit)) = (found.rule, policy.limits.first()) {
            // A caller chooses an override's window, and could otherwise grow one counter without bound.
            self.put(
                itoa::Buffer::new().format(limit.window() / SECOND),
                b"",
                after,
            );
        }
        self.buffer.split().freeze()
    }

    fn put(&mut self, text: &str, specials: &[u8], end: u8) {
        if specials.is_empty() {
            self.buffer.put_slice(text.as_bytes());
        } else {
            for byte in text.bytes() {
                if specials.contains(&byte) {
                    self.buffer
                        .put_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
                } else {
                    self.buffer.put_u8(byte);
                }
            }
        }
        self.buffer.put_u8(end);
    }
}
