//! The text of paths and of path templates.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode_byte, utf8_percent_encode};

/// Envoy, like a browser, takes a backslash for a slash.
const SEPARATORS: [char; 2] = ['/', '\\'];
/// Beside all that is not ASCII. Braces are left out, as templates have them.
const NOT_IN_A_URL: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'^')
    .add(b'`')
    .add(b'|');

pub(in crate::rules) fn without_query(path: &str) -> &str {
    path.split(['?', '#']).next().unwrap_or(path)
}

/// One spelling for all the paths that a server would take for the same. What a URL cannot hold is
/// left as text, so that it can be put in lower case before `escape`.
pub(in crate::rules) fn normalize(path: &str) -> String {
    let path = without_query(path);
    let mut segments = Vec::new();
    for segment in path.split(SEPARATORS) {
        let without_parameters = segment.split(';').next().unwrap_or(segment);
        let segment = decode(without_parameters);
        match segment.as_str() {
            "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    // As in Envoy, slashes are merged last. So `..` may take away an empty segment.
    segments.retain(|segment| !segment.is_empty());
    let root = if path.starts_with(SEPARATORS) {
        "/"
    } else {
        ""
    };
    format!("{root}{}", segments.join("/"))
}

/// A normalized path as a browser sends it.
pub(in crate::rules) fn escape(path: &str) -> Cow<'_, str> {
    utf8_percent_encode(path, NOT_IN_A_URL).into()
}

/// Decodes what RFC 3986 calls unreserved, and all but ASCII. Other escapes are put in upper case.
fn decode(segment: &str) -> String {
    if !segment.contains('%') {
        return segment.to_owned();
    }
    let mut parts = segment.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        // A stray `%` is escaped, or it could form a new escape with what is decoded after it.
        let (byte, rest) = leading_hex_byte(part).unwrap_or((b'%', part));
        if !byte.is_ascii() || byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            bytes.push(byte);
        } else {
            bytes.extend(percent_encode_byte(byte).bytes());
        }
        bytes.extend(rest.bytes());
    }
    let mut decoded = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        decoded.push_str(chunk.valid());
        decoded.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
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
