//! Compiles the regexes of one load, within one bound on their memory.

use std::{collections::VecDeque, sync::Arc};

use foldhash::{HashMap, HashSet};
use regex_automata::{
    meta::{self, Regex},
    nfa::thompson::{NFA, State},
    util::syntax,
};

use crate::model::go_regex::InvalidRegex;

const MAX_BYTES_EACH: usize = 1 << 20;
/// The old rules and the new are in memory together during a reload.
const MAX_BYTES_IN_ALL: usize = 128 << 20;
/// What a regex takes beside its automata.
const OVERHEAD_BYTES: usize = 2 << 10;
/// Each thread fills a cache for each regex as it matches. One that needs more matches more slowly.
const CACHE_BYTES: usize = 128 << 10;

#[derive(Debug, thiserror::Error)]
pub(in crate::rules) enum RegexError {
    #[error(transparent)]
    Invalid(#[from] InvalidRegex),
    #[error("it takes more than the size limit of {} MiB once compiled", MAX_BYTES_EACH >> 20)]
    TooLarge,
    #[error(
        "the regexes take more than the limit of {} MiB together; \
         write `+` for a count such as `{{1,255}}`, or use `match: path` or a wildcard",
        MAX_BYTES_IN_ALL >> 20
    )]
    TooMany,
}

#[derive(Default)]
pub(in crate::rules) struct Regexes {
    /// By pattern, and by whether it matches in any case.
    compiled: HashMap<(String, bool), Arc<Regex>>,
    bytes: usize,
}

impl Regexes {
    /// A regex that matches a whole value, with the classes that it has in Envoy.
    pub fn compile(&mut self, pattern: &str, any_case: bool) -> Result<Arc<Regex>, RegexError> {
        let identity = (pattern.to_owned(), any_case);
        if let Some(regex) = self.compiled.get(&identity) {
            return Ok(regex.clone());
        }
        if self.is_full() {
            return Err(RegexError::TooMany);
        }
        let built = build(pattern, any_case);
        // One that is too large has taken as much time as one that just fits.
        self.bytes += match &built {
            Ok(regex) => OVERHEAD_BYTES + regex.memory_usage(),
            Err(RegexError::TooLarge) => MAX_BYTES_EACH,
            Err(_) => 0,
        };
        let regex = Arc::new(built?);
        self.compiled.insert(identity, regex.clone());
        Ok(regex)
    }

    fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES_IN_ALL
    }
}

fn build(pattern: &str, any_case: bool) -> Result<Regex, RegexError> {
    let dialect = syntax::Config::new().case_insensitive(any_case);
    let ascii = with_ascii_classes(pattern);
    // Checked alone first, so that `a)|(b` cannot break out of the anchors.
    syntax::parse_with(&ascii, &dialect).map_err(InvalidRegex::new)?;
    let limits = meta::Config::new()
        .nfa_size_limit(Some(MAX_BYTES_EACH))
        .hybrid_cache_capacity(CACHE_BYTES)
        .onepass(false)
        .backtrack(false);
    let mut builder = Regex::builder();
    let built = builder
        .configure(limits)
        .syntax(dialect)
        .build(&format!(r"\A(?:{ascii})\z"));
    built.map_err(|error| match error.syntax_error() {
        Some(cause) => InvalidRegex::new(cause).into(),
        None => RegexError::TooLarge,
    })
}

/// A short path with no query that the pattern matches, unless one of its anchors forbids that.
pub(in crate::rules) fn example_path(pattern: &str) -> Option<String> {
    let nfa = NFA::new(&with_ascii_classes(pattern)).ok()?;
    let mut paths = VecDeque::from([(nfa.start_anchored(), String::new())]);
    let mut visited = HashSet::default();
    while let Some((id, path)) = paths.pop_front() {
        if !visited.insert(id) {
            continue;
        }
        let mut follow = |step: &dyn Fn(u8) -> Option<_>| {
            for byte in (b'!'..=b'~').filter(|byte| *byte != b'?') {
                let next = step(byte).filter(|next| !visited.contains(next));
                paths.extend(next.map(|next| (next, format!("{path}{}", char::from(byte)))));
            }
        };
        match nfa.state(id) {
            State::Match { .. } => return Some(path),
            State::ByteRange { trans } => {
                follow(&|byte| trans.matches_byte(byte).then_some(trans.next))
            }
            State::Sparse(ranges) => follow(&|byte| ranges.matches_byte(byte)),
            State::Dense(table) => follow(&|byte| table.matches_byte(byte)),
            State::Union { alternates } => {
                paths.extend(alternates.iter().map(|it| (*it, path.clone())))
            }
            State::BinaryUnion { alt1, alt2 } => {
                paths.extend([(*alt1, path.clone()), (*alt2, path)])
            }
            State::Look { next, .. } | State::Capture { next, .. } => {
                paths.push_back((*next, path))
            }
            State::Fail => {}
        }
    }
    None
}

/// Makes `\w`, `\d` and `\s` ASCII. Their Unicode forms take 50 KB for each repetition.
fn with_ascii_classes(pattern: &str) -> String {
    let mut ascii = String::new();
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        let escaped = if c == '\\' { chars.next() } else { None };
        match escaped {
            Some('w') => ascii.push_str("[[:word:]]"),
            Some('W') => ascii.push_str("[[:^word:]]"),
            Some('d') => ascii.push_str("[[:digit:]]"),
            Some('D') => ascii.push_str("[[:^digit:]]"),
            Some('s') => ascii.push_str("[[:space:]]"),
            Some('S') => ascii.push_str("[[:^space:]]"),
            _ => {
                ascii.push(c);
                ascii.extend(escaped);
            }
        }
    }
    ascii
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_is_on_all_the_regexes_that_differ() {
        let mut regexes = Regexes {
            bytes: MAX_BYTES_IN_ALL - MAX_BYTES_EACH,
            ..Regexes::default()
        };
        let mut compile = |number: usize| regexes.compile(&format!("/{number}/.{{1,255}}"), false);
        assert!((0..100).all(|_| compile(0).is_ok()));
        let refused = (1..100).find_map(|number| compile(number).err());
        assert!(matches!(refused, Some(RegexError::TooMany)));
        assert!(compile(0).unwrap().is_match("/0/é"));
    }
}
