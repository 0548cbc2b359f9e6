//! The text of paths and of path templates.

use std::fmt::Write;

pub(in crate::rules) fn without_query(path: &str) -> &str {
    path.split(['?', '#']).next().unwrap_or(path)
}

/// One spelling for all the paths that a server would take for the same.
pub(in crate::rules) fn normalize(path: &str) -> String {
    let path = without_query(path);
    let mut segments = Vec::new();
    for segment in path.split('/') {
        let without_parameters = segment.split(';').next().unwrap_or(segment);
        let segment = decode_unreserved(without_parameters);
        match segment.as_str() {
            "" | "." => {}
            ".." => {
                segments.pop();
            }
            _ => segments.push(segment),
        }
    }
    let root = if path.starts_with('/') { "/" } else { "" };
    format!("{root}{}", segments.join("/"))
}

/// Decodes what RFC 3986 calls unreserved, and puts the other escapes in upper case.
fn decode_unreserved(segment: &str) -> String {
    let mut parts = segment.split('%');
    let mut decoded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        // A stray `%` is escaped, or it could form a new escape with what is decoded after it.
        let (byte, rest) = leading_hex_byte(part).unwrap_or((b'%', part));
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            decoded.push(byte.into());
        } else {
            write!(decoded, "%{byte:02X}").ok();
        }
        decoded.push_str(rest);
    }
    decoded
}

fn leading_hex_byte(text: &str) -> Option<(u8, &str)> {
    let (digits, rest) = text.split_at_checked(2)?;
    if !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    Some((u8::from_str_radix(digits, 16).ok()?, rest))
}

/// One segment of a template.
pub(in crate::rules) enum Segment<'t> {
    Literal,
    /// `{name}`.
    Parameter,
    /// Parameters among text, as in `{name}.json`. It holds the text before, between and after.
    Mixed(Vec<&'t str>),
    /// A brace has no partner, or a parameter has no name.
    Malformed,
}

impl<'t> Segment<'t> {
    pub fn parse(segment: &'t str) -> Self {
        let mut parts = segment.split('{');
        let mut texts = Vec::from_iter(parts.next());
        for part in parts {
            match part.split_once('}') {
                Some((name, text)) if !name.is_empty() => texts.push(text),
                _ => return Self::Malformed,
            }
        }
        match texts[..] {
            _ if texts.iter().any(|text| text.contains('}')) => Self::Malformed,
            [_] => Self::Literal,
            ["", ""] => Self::Parameter,
            _ => Self::Mixed(texts),
        }
    }
}
