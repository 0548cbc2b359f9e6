//! Builds the keys that counters are stored under. They outlive a release, so tests pin each form.
//!
//! | Form | Key |
//! |---|---|
//! | The reference's | `shop_user_a_1767225600` |
//! | With a calendar | `shop_user_a_1767193200-1767279600` |
//! | Escaped | `shop_user_a%5Fb_hour_1767225600` |
//! | Scripted | `hg1\|shop\|user=a\|` |
//! | Scripted, for an override of two hours | `hg1\|shop\|user=a\|7200\|` |
//! | With the rule's pattern, as a sibling has the value | `shop_path~/{page}_/login_1767225600` |
//! | A trial's, which is escaped or scripted | `trial\|shop_user_a_hour_1767225600` |

use bytes::{BufMut, BytesMut};

use super::{
    matching::Match,
    options::{KeyFormat, Options},
};
use crate::{
    algorithm::Policy,
    model::{Descriptor, Entry, Micros, SECOND},
    rules::{KeyForm, NodeId, Rules},
    store::Key,
};

/// The punctuation of one form of key.
#[derive(Clone, Copy)]
struct Syntax {
    /// What is percent-encoded. Braces are, so that a client cannot choose a cluster's slot.
    specials: &'static [u8],
    after_key: u8,
    after_value: u8,
}

const REFERENCE: Syntax = Syntax {
    specials: b"",
    after_key: b'_',
    after_value: b'_',
};
const ESCAPED: Syntax = Syntax {
    specials: b"%_~{}",
    ..REFERENCE
};
const SCRIPTED: Syntax = Syntax {
    specials: b"%|=~{}",
    after_key: b'=',
    after_value: b'|',
};
/// Comes before a rule's pattern.
pub(super) const PATTERN_MARK: u8 = b'~';
pub(super) const TRIAL_MARK: &str = "trial|";
pub(super) const SCRIPTED_MARK: &str = "hg1|";

/// Holds the keys of most requests in one allocation.
const BUFFER_BYTES: usize = 128;

/// As much of a domain's name as every form of key spells alike.
pub(crate) fn unescaped_start_of(domain: &str) -> &str {
    let is_special = |byte| ESCAPED.specials.contains(&byte) || SCRIPTED.specials.contains(&byte);
    &domain[..domain.bytes().position(is_special).unwrap_or(domain.len())]
}

/// Builds the keys of one request.
pub(super) struct KeyWriter<'a> {
    options: &'a Options,
    rules: &'a Rules,
    domain: &'a str,
    now: Micros,
    is_for_trials: bool,
    buffer: BytesMut,
}

impl<'a> KeyWriter<'a> {
    pub fn new(options: &'a Options, rules: &'a Rules, domain: &'a str, now: Micros) -> Self {
        Self {
            options,
            rules,
            domain,
            now,
            is_for_trials: false,
            buffer: BytesMut::new(),
        }
    }

    /// The keys that follow are those of trial limits.
    pub fn begin_trials(&mut self) {
        self.is_for_trials = true;
    }

    pub fn next(&mut self, descriptor: &Descriptor, found: &Match, policy: &Policy) -> Key {
        let is_plain = policy.is_plain();
        let plain_limit = policy.limits.first().filter(|_| is_plain);
        let is_trial = self.is_for_trials;
        let is_escaped = is_trial || self.options.key_format == KeyFormat::Escaped;
        let names_unit = plain_limit.is_some() && is_escaped;
        let syntax = match plain_limit {
            None => SCRIPTED,
            Some(_) if names_unit => ESCAPED,
            Some(_) => REFERENCE,
        };
        let unit = |policy: &Policy| policy.limits.first().map(|limit| limit.unit);
        let form = KeyForm {
            marks_patterns: !syntax.specials.is_empty(),
            is_shared_with: &|rule| {
                let other = if is_trial {
                    rule.trial.as_ref()
                } else {
                    rule.policy()
                };
                other.is_some_and(|other| {
                    other.is_plain() == is_plain && (!names_unit || unit(other) == unit(policy))
                })
            },
        };

        if self.buffer.capacity() == 0 {
            self.buffer = BytesMut::with_capacity(BUFFER_BYTES);
        }
        if !self.options.key_prefix.is_empty() {
            self.buffer.put_slice(self.options.key_prefix.as_bytes());
        }
        if is_trial {
            self.buffer.put_slice(TRIAL_MARK.as_bytes());
        }
        if plain_limit.is_none() {
            self.buffer.put_slice(SCRIPTED_MARK.as_bytes());
        }
        self.put(self.domain, syntax, syntax.after_value);
        let (trail, entries) = (&found.trail, &descriptor.entries);
        for (position, entry) in entries.iter().enumerate() {
            if position < trail.len() {
                self.put_matched(&trail[position..], &entries[position..], syntax, form);
            } else {
                self.put_unmatched(entry, syntax);
            }
        }

        if let Some(limit) = plain_limit {
            if names_unit {
                self.put(limit.unit.name(), syntax, syntax.after_value);
            }
            let window = limit.window_at(self.now);
            self.put_number(window.start / SECOND);
            // Any other window that starts at the same time has a key of its own.
            if limit.stated_calendar().is_some() {
                self.buffer.put_u8(b'-');
                self.put_number(window.end / SECOND);
            }
        } else if let (None, Some(limit)) = (found.rule, policy.limits.first()) {
            // A caller chooses an override's window, and could otherwise grow one counter for ever.
            self.put_number(limit.window() / SECOND);
            self.buffer.put_u8(syntax.after_value);
        }
        Key {
            name: self.buffer.split().freeze(),
            is_plain,
            is_per_second: self.options.has_per_second_store && policy.is_per_second(),
            is_trial,
        }
    }

    /// Adds the first of `entries`, which the first rule of `trail` took.
    fn put_matched(&mut self, trail: &[NodeId], entries: &[Entry], syntax: Syntax, form: KeyForm) {
        let (Some(id), Some(entry)) = (trail.first(), entries.first()) else {
            return;
        };
        let rules = self.rules;
        let node = rules.node(*id);
        let value = node.counted_value(entry);
        if rules.belongs_to_sibling(trail, entries, &value, form) {
            // The mark goes with the key, where no client's value can imitate it.
            self.put(&entry.key, syntax, PATTERN_MARK);
            self.put(&node.pattern(entry), syntax, syntax.after_key);
        } else {
            self.put(&entry.key, syntax, syntax.after_key);
        }
        // Sets a pattern apart from a client that sends the pattern's text as its value.
        if form.marks_patterns && node.flags.share_threshold {
            self.buffer.put_u8(PATTERN_MARK);
        }
        self.put(&value, syntax, syntax.after_value);
    }

    /// An entry of an override, which needs no rule.
    fn put_unmatched(&mut self, entry: &Entry, syntax: Syntax) {
        let value = self.rules.counted_without_rule(self.domain, entry);
        self.put(&entry.key, syntax, syntax.after_key);
        self.put(&value, syntax, syntax.after_value);
    }

    #[inline(always)]
    fn put(&mut self, text: &str, syntax: Syntax, end: u8) {
        match syntax.specials {
            [] => self.buffer.put_slice(text.as_bytes()),
            specials => self.put_escaped(text.as_bytes(), specials),
        }
        self.buffer.put_u8(end);
    }

    fn put_escaped(&mut self, mut text: &[u8], specials: &[u8]) {
        let is_special = |byte: &u8| !byte.is_ascii_alphanumeric() && specials.contains(byte);
        while let Some(at) = text.iter().position(is_special) {
            self.buffer.put_slice(&text[..at]);
            let escape = percent_encoding::percent_encode_byte(text[at]);
            self.buffer.put_slice(escape.as_bytes());
            text = &text[at + 1..];
        }
        self.buffer.put_slice(text);
    }

    fn put_number(&mut self, number: u64) {
        let mut digits = itoa::Buffer::new();
        self.buffer.put_slice(digits.format(number).as_bytes());
    }
}
