//! Regexes that match a whole value, with the classes that they have in Envoy.

use regex::{Regex, RegexBuilder};

use super::PatternError;

/// The memory that one compiled regex may take.
const MAX_BYTES: usize = 1 << 20;

pub(in crate::rules) fn compile(pattern: &str, any_case: bool) -> Result<Regex, PatternError> {
    let build = |text: &str| {
        RegexBuilder::new(text)
            .size_limit(MAX_BYTES)
            .case_insensitive(any_case)
            .build()
            .map_err(|error| invalid(pattern, &error))
    };
    let ascii = with_ascii_classes(pattern);
    // Checked alone first, so that `a)|(b` cannot break out of the anchors.
    build(&ascii)?;
    build(&format!(r"\A(?:{ascii})\z"))
}

/// The crate's message draws the rewritten pattern, and gives the cause on its last line.
fn invalid(pattern: &str, error: &regex::Error) -> PatternError {
    let message = error.to_string();
    let last_line = message.lines().last().unwrap_or_default();
    PatternError::Regex {
        pattern: pattern.into(),
        cause: last_line.trim_start_matches("error: ").into(),
    }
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
