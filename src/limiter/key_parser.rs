//! Takes a stored key apart, in every way in which `key` could have put it together.
//!
//! The reference's form joins everything with `_`, so there the rules tell where the parts may end.

use std::cell::Cell;

use percent_encoding::percent_decode_str;

use super::{
    key::{PATTERN_MARK, SCRIPTED_MARK, TRIAL_MARK},
    options::{KeyFormat, Options},
};
use crate::{
    model::{Entry, Unit},
    rules::{KeyPart, NodeId, Rules, Trail},
};

/// A client can fill its value with `_`, and the ways to split that grow exponentially.
const MOST_STEPS: usize = 4_000;
pub(super) const MOST_PARSES: usize = 8;
const MARK: char = PATTERN_MARK as char;

/// What follows the entries. Times are in seconds.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    Plain {
        unit: Option<Unit>,
        start: u64,
        end: Option<u64>,
    },
    Scripted {
        /// Only an override's key names it.
        window: Option<u64>,
    },
}

/// One descriptor that the key may be for.
#[derive(Clone)]
pub(super) struct Parse {
    pub root: NodeId,
    pub entries: Vec<Entry>,
    /// A rule for each entry, or none at all.
    pub trail: Trail,
    /// How many of those rules have their text only where another rule does not need it.
    pub later_claims: usize,
}

enum Body<'k> {
    /// The domain and the entries, each followed by `_` but the last.
    Joined(&'k str),
    Parts(NodeId, Vec<KeyPart>),
}

pub(super) struct ParsedKey<'a> {
    rules: &'a Rules,
    body: Body<'a>,
    pub ending: Ending,
    steps: Cell<usize>,
}

impl<'a> ParsedKey<'a> {
    /// `None` for a key that is no counter of these settings.
    pub fn new(
        rules: &'a Rules,
        options: &Options,
        name: &'a [u8],
        is_trial: bool,
    ) -> Option<Self> {
        let mut text = str::from_utf8(name)
            .ok()?
            .strip_prefix(&options.key_prefix)?;
        if is_trial {
            text = text.strip_prefix(TRIAL_MARK)?;
        }
        let (body, ending) = match text.strip_suffix('|') {
            Some(text) => scripted(rules, text.strip_prefix(SCRIPTED_MARK)?)?,
            None => plain(
                rules,
                text,
                is_trial || options.key_format == KeyFormat::Escaped,
            )?,
        };
        Some(Self {
            rules,
            body,
            ending,
            steps: Cell::new(0),
        })
    }

    /// Whether the search has been given up before its end.
    pub fn is_cut_short(&self) -> bool {
        self.steps.get() > MOST_STEPS
    }

    /// The descriptors whose every entry has a rule.
    pub fn by_rules(&self) -> Vec<Parse> {
        let mut parses = Vec::new();
        match &self.body {
            Body::Parts(root, parts) => self.follow(Parse::at(*root), parts, &mut parses),
            Body::Joined(text) => {
                for (root, rest) in self.domains_in(text) {
                    self.split_by_rules(&Parse::at(root), rest, &mut parses);
                }
            }
        }
        parses
    }

    /// The descriptors that an override may have had, which needs no rule.
    pub fn without_rules(&self) -> Vec<Parse> {
        let mut parses = Vec::new();
        match &self.body {
            Body::Parts(root, parts) => {
                let is_marked = |it: &KeyPart| it.pattern.is_some() || it.is_shared == Some(true);
                if !parts.iter().any(is_marked) {
                    let mut parse = Parse::at(*root);
                    parse
                        .entries
                        .extend(parts.iter().map(|it| it.entry.clone()));
                    parses.push(parse);
                }
            }
            Body::Joined(text) => {
                self.steps.set(0);
                for (root, rest) in self.domains_in(text) {
                    self.split_freely(&Parse::at(root), rest, &mut parses);
                }
            }
        }
        parses
    }

    fn take_step(&self) -> bool {
        self.steps.set(self.steps.get() + 1);
        !self.is_cut_short()
    }

    fn domains_in<'t>(&self, text: &'t str) -> impl Iterator<Item = (NodeId, &'t str)> {
        let splits = splits_of(text).take(MOST_STEPS);
        splits.filter_map(|(name, rest)| Some((self.rules.domain(name)?, rest)))
    }

    /// The parse with one more entry, for each rule that may have written that.
    fn extended(&self, parse: &Parse, part: &KeyPart) -> impl Iterator<Item = Parse> {
        let owners = self.rules.owners(parse.last_rule(), part);
        owners.into_iter().map(|owner| {
            let mut longer = parse.clone();
            longer.entries.push(part.entry.clone());
            longer.trail.push(owner.rule);
            longer.later_claims += usize::from(!owner.is_first);
            longer
        })
    }

    fn follow(&self, parse: Parse, parts: &[KeyPart], parses: &mut Vec<Parse>) {
        let Some((part, later)) = parts.split_first() else {
            return parses.push(parse);
        };
        for longer in self.extended(&parse, part).take_while(|_| self.take_step()) {
            self.follow(longer, later, parses);
        }
    }

    fn split_by_rules(&self, parse: &Parse, text: &str, parses: &mut Vec<Parse>) {
        let parent = parse.last_rule();
        if self.rules.node(parent).children.is_empty() {
            return;
        }
        // The splits that leave nothing over come first, as the steps may run out.
        let mut keys = Vec::new();
        for (head, rest) in splits_of(text).take_while(|_| self.take_step()) {
            let marked = head.split_once(MARK).map(|(key, mark)| (key, Some(mark)));
            for (key, pattern) in [(head, None)].into_iter().chain(marked) {
                if self.rules.may_take_key(parent, key) {
                    parses.extend(self.extended(parse, &joined_part(key, pattern, rest)));
                    keys.push((key, pattern, rest));
                }
            }
        }
        for (key, pattern, rest) in keys {
            for (value, later) in splits_of(rest).take_while(|_| self.take_step()) {
                for longer in self.extended(parse, &joined_part(key, pattern, value)) {
                    self.split_by_rules(&longer, later, parses);
                }
            }
        }
    }

    fn split_freely(&self, parse: &Parse, text: &str, parses: &mut Vec<Parse>) {
        for (key, rest) in splits_of(text) {
            let inner = splits_of(rest).map(|(value, later)| (value, Some(later)));
            for (value, later) in [(rest, None)].into_iter().chain(inner) {
                if parses.len() == MOST_PARSES {
                    self.steps.set(MOST_STEPS);
                }
                if !self.take_step() {
                    return;
                }
                let mut longer = parse.clone();
                longer.entries.push(joined_part(key, None, value).entry);
                match later {
                    Some(later) => self.split_freely(&longer, later, parses),
                    None => parses.push(longer),
                }
            }
        }
    }
}

impl Parse {
    fn at(root: NodeId) -> Self {
        Self {
            root,
            entries: Vec::new(),
            trail: Trail::new(),
            later_claims: 0,
        }
    }

    fn last_rule(&self) -> NodeId {
        self.trail.last().copied().unwrap_or(self.root)
    }
}

/// What comes before and after each `_`.
fn splits_of(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let places = text.match_indices('_');
    places.map(|(at, _)| (&text[..at], &text[at + 1..]))
}

fn joined_part(key: &str, pattern: Option<&str>, value: &str) -> KeyPart {
    KeyPart {
        entry: Entry {
            key: key.to_owned(),
            value: value.to_owned(),
        },
        pattern: pattern.map(str::to_owned),
        is_shared: None,
    }
}

fn unescaped(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

fn escaped_part(key: &str, value: &str) -> Option<KeyPart> {
    let (key, pattern) = match key.split_once(MARK) {
        Some((key, pattern)) => (key, Some(unescaped(pattern)?)),
        None => (key, None),
    };
    let shared = value.strip_prefix(MARK);
    Some(KeyPart {
        entry: Entry {
            key: unescaped(key)?,
            value: unescaped(shared.unwrap_or(value))?,
        },
        pattern,
        is_shared: Some(shared.is_some()),
    })
}

fn scripted<'k>(rules: &Rules, text: &str) -> Option<(Body<'k>, Ending)> {
    let mut fields = Vec::from_iter(text.split('|'));
    let window = fields.pop_if(|last| !last.contains('='));
    let window = window.map(str::parse).transpose().ok()?;
    let (domain, entries) = fields.split_first()?;
    let parts = entries.iter().map(|entry| {
        let (key, value) = entry.split_once('=')?;
        escaped_part(key, value)
    });
    let root = rules.domain(&unescaped(domain)?)?;
    let body = Body::Parts(root, parts.collect::<Option<_>>()?);
    Some((body, Ending::Scripted { window }))
}

fn plain<'k>(rules: &Rules, text: &'k str, is_escaped: bool) -> Option<(Body<'k>, Ending)> {
    let (text, window) = text.rsplit_once('_')?;
    let (start, end) = match window.split_once('-') {
        Some((start, end)) => (start.parse().ok()?, Some(end.parse().ok()?)),
        None => (window.parse().ok()?, None),
    };
    if !is_escaped {
        let unit = None;
        return Some((Body::Joined(text), Ending::Plain { unit, start, end }));
    }
    let fields = Vec::from_iter(text.split('_'));
    let [domain, entries @ .., unit] = &fields[..] else {
        return None;
    };
    let (pairs, []) = entries.as_chunks() else {
        return None;
    };
    let parts = pairs.iter().map(|[key, value]| escaped_part(key, value));
    let root = rules.domain(&unescaped(domain)?)?;
    let unit = Some(Unit::from_name(unit)?);
    let body = Body::Parts(root, parts.collect::<Option<_>>()?);
    Some((body, Ending::Plain { unit, start, end }))
}
