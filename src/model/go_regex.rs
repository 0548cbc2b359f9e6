//! Regular expressions in Go's syntax, which the reference's settings and mappings use.
//!
//! The two syntaxes mostly agree. In Go, `\d`, `\s`, `\w` and `\b` are ASCII only, `\Q…\E` quotes,
//! escapes may be octal, and more characters stand for themselves.

use regex::Regex;

/// Why a pattern is not a regex, on one line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct InvalidRegex(String);

impl InvalidRegex {
    pub fn new(error: impl std::fmt::Display) -> Self {
        // The lines before the last draw the rewritten pattern, which nobody wrote.
        let text = error.to_string();
        let reason = text.lines().last().unwrap_or_default();
        Self(reason.trim_start_matches("error: ").into())
    }
}

/// A pattern that is not Go's is taken as Rust's.
pub(crate) fn compile(pattern: &str) -> Result<Regex, InvalidRegex> {
    let as_rust = |error| Regex::new(pattern).map_err(|_| error);
    let compiled = Regex::new(&translate(pattern)).or_else(as_rust);
    compiled.map_err(InvalidRegex::new)
}

/// The same pattern in the syntax of the `regex` crate.
pub(crate) fn translate(pattern: &str) -> String {
    let mut translator = Translator {
        rest: pattern,
        output: String::new(),
        group_names: Vec::new(),
    };
    while let Some(c) = translator.take_char() {
        translator.outside_class(c);
    }
    translator.output
}

struct Translator<'p> {
    rest: &'p str,
    output: String,
    group_names: Vec<&'p str>,
}

/// Only a single character can start a range in a class.
#[derive(PartialEq)]
enum Item {
    Single,
    Set,
}

impl<'p> Translator<'p> {
    fn take_char(&mut self) -> Option<char> {
        let c = self.rest.chars().next()?;
        self.rest = &self.rest[c.len_utf8()..];
        Some(c)
    }

    fn take_prefix(&mut self, prefix: &str) -> bool {
        let rest = self.rest.strip_prefix(prefix);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }

    /// The text before `end`, or all that is left. `end` itself is dropped.
    fn take_until(&mut self, end: &str) -> &'p str {
        let (taken, rest) = self.rest.split_once(end).unwrap_or((self.rest, ""));
        self.rest = rest;
        taken
    }

    fn write(&mut self, text: &str) {
        self.output.push_str(text);
    }

    fn write_literal(&mut self, c: char) {
        if c == ' ' {
            // A bare space would be dropped under the flag `x`.
            self.write(r"\x20");
        } else {
            self.write(&regex::escape(&c.to_string()));
        }
    }

    fn outside_class(&mut self, c: char) {
        match c {
            '\\' => _ = self.escape(),
            '[' => self.class(),
            '{' if !starts_with_count(self.rest) => self.write_literal('{'),
            '(' => self.group(),
            _ => self.output.push(c),
        }
    }

    /// Go lets a group's name repeat, or start with a digit. Such a group keeps only its number.
    fn group(&mut self) {
        self.write("(");
        let is_named = self.take_prefix("?P<") || self.take_prefix("?<");
        if !is_named {
            return;
        }
        let name = self.take_until(">");
        if !name.starts_with(|c: char| c.is_ascii_digit()) && !self.group_names.contains(&name) {
            self.write(&format!("?P<{name}>"));
            self.group_names.push(name);
        }
    }

    /// What follows a backslash.
    fn escape(&mut self) -> Item {
        let Some(c) = self.take_char() else {
            self.write(r"\");
            return Item::Single;
        };
        match c {
            'd' => self.write("[0-9]"),
            'D' => self.write("[^0-9]"),
            's' => self.write(r"[\t\n\f\r\x20]"),
            'S' => self.write(r"[^\t\n\f\r\x20]"),
            'w' => self.write("[0-9A-Za-z_]"),
            'W' => self.write("[^0-9A-Za-z_]"),
            'b' | 'B' => self.write(&format!(r"(?-u:\{c})")),
            'p' | 'P' => self.unicode_class(c == 'P'),
            'Q' => {
                let quoted = self.take_until(r"\E");
                self.write(&regex::escape(quoted));
            }
            'x' => self.hexadecimal(),
            '0'..='7' => self.octal(c),
            _ if c.is_ascii_alphanumeric() => self.write(&format!(r"\{c}")),
            _ => self.write_literal(c),
        }
        if "dDsSwWpP".contains(c) {
            Item::Set
        } else {
            Item::Single
        }
    }

    fn unicode_class(&mut self, mut is_negated: bool) {
        let name = if self.take_prefix("{") {
            is_negated ^= self.take_prefix("^");
            self.take_until("}").to_owned()
        } else {
            String::from_iter(self.take_char())
        };
        let letter = if is_negated { 'P' } else { 'p' };
        self.write(&format!(r"\{letter}{{{name}}}"));
    }

    fn hexadecimal(&mut self) {
        let digits = if self.take_prefix("{") {
            format!("{{{}}}", self.take_until("}"))
        } else {
            (0..2).filter_map(|_| self.take_char()).collect()
        };
        self.write(&format!(r"\x{digits}"));
    }

    fn octal(&mut self, first: char) {
        let is_octal = |byte: &u8| (b'0'..=b'7').contains(byte);
        let length = self.rest.bytes().take(2).take_while(is_octal).count();
        let (more, rest) = self.rest.split_at(length);
        self.rest = rest;
        match u32::from_str_radix(&format!("{first}{more}"), 8) {
            Ok(code) if first == '0' || length > 0 => self.write(&format!(r"\x{{{code:x}}}")),
            // A backreference, which both refuse.
            _ => self.write(&format!(r"\{first}")),
        }
    }

    /// What follows a `[`.
    fn class(&mut self) {
        let is_negated = self.take_prefix("^");
        self.write(if is_negated { "[^" } else { "[" });
        // The first item may be a `]`.
        while let Some(item) = self.class_item() {
            let is_range = item == Item::Single && !self.rest.starts_with("-]");
            if is_range && self.take_prefix("-") {
                self.write("-");
                self.class_item();
            }
            if self.take_prefix("]") {
                return self.write("]");
            }
        }
    }

    fn class_item(&mut self) -> Option<Item> {
        match self.take_char()? {
            '\\' => Some(self.escape()),
            '[' if self.rest.starts_with(':') && self.rest[1..].contains(":]") => {
                let name = self.take_until(":]");
                self.write(&format!("[{name}:]"));
                Some(Item::Set)
            }
            c => {
                self.write_literal(c);
                Some(Item::Single)
            }
        }
    }
}

/// Whether `text` starts with `n}`, `n,}` or `n,m}`. After anything else, a `{` is a literal.
fn starts_with_count(text: &str) -> bool {
    let Some((count, _)) = text.split_once('}') else {
        return false;
    };
    let (least, most) = count.split_once(',').unwrap_or((count, ""));
    is_count(least) && (most.is_empty() || is_count(most))
}

fn is_count(text: &str) -> bool {
    text.parse::<u32>()
        .is_ok_and(|count| count.to_string() == text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn patterns_match_what_they_match_in_go() {
        for (pattern, matched, unmatched) in [
            (r"[\w-.]+", "a-b.c", "a,b"),
            (r"[\d-z]", "-", "a"),
            (r"\Qa.b\E+", "a.bb", "axb"),
            (r"(\Q(*\E)", "(*", "("),
            (r"\w\d\s", "a1 ", "é1 "),
            (r"[^\W_]", "a", "é"),
            (r"a\bé", "aé", "ab"),
            (r"a\Bb", "ab", "a b"),
            (r"/{id}/x{,2}", "/{id}/x{,2}", "/{id}/xx"),
            (r"x{01}", "x{01}", "x"),
            (r"x{2,3}y{2}", "xxxyy", "xyy"),
            (r"[]a[]+", "]a[", "b"),
            (r"[[:]+", "[:", "]"),
            (r"[^]]", "a", "]"),
            (r"[a&&b~~c]+", "a&b~c", "d"),
            (r"[+--]", ",", "."),
            (r"[a-c-e]", "-", "d"),
            (r"[[:alpha:]-]+", "a-", "1"),
            (r"\<a\>\_", "<a>_", "a_"),
            (r"\101\0[\x41-\x{43}]", "A\0B", "A0B"),
            (r"\p{^Greek}\pL", "aα", "αα"),
            (r"(?P<1st>a)(?<n>b)(?P<n>c)", "abc", "ab"),
            (r"(?i:a)b", "Ab", "AB"),
        ] {
            let regex = Regex::new(&format!("^(?:{})$", translate(pattern))).unwrap();
            assert!(regex.is_match(matched), "{pattern} on {matched}");
            assert!(!regex.is_match(unmatched), "{pattern} on {unmatched}");
        }
    }

    #[test]
    fn rusts_own_syntax_still_compiles() {
        assert!(compile(r"\u{2F}").unwrap().is_match("/"));
    }

    #[test]
    fn a_mistake_is_named_on_one_line() {
        for (pattern, reason) in [
            ("(", "unclosed group"),
            ("[a", "unclosed character class"),
            (r"(a)\1", "backreferences are not supported"),
        ] {
            assert_eq!(compile(pattern).unwrap_err().to_string(), reason);
        }
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn fuzz_quoted_text_matches_itself(text in r"[\[\]\\^(){}<>?:,.*+xpdQ07é -]{0,12}") {
            translate(&text);
            let quoted = compile(&format!(r"^\Q{text}\E$")).unwrap();
            prop_assert!(quoted.is_match(&text));
        }
    }
}
