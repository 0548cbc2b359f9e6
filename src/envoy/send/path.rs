//! The changes that a connection manager makes to a path.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::envoy::config::{Arrival, EscapedSlashes, Proxy};

const DOTS_WITH_PARAMETERS: &str =
    "envoy.reloadable_features.strip_dotdot_segments_with_parameters";

/// Beside all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// An error says how Envoy answers in place of a route.
pub(super) fn clean(proxy: &Proxy, arrival: &Arrival, whole: &str) -> Result<String, &'static str> {
    if whole.contains('#') {
        return Err("Envoy refuses a path with a `#`");
    }
    let (path, query) = whole.split_at(whole.find('?').unwrap_or(whole.len()));
    let mut path = path.to_owned();
    if arrival.escaped_slashes != EscapedSlashes::Keep {
        let unescaped = decode(&path, |byte| matches!(byte, b'/' | b'\\'));
        match arrival.escaped_slashes {
            _ if unescaped == path => {}
            EscapedSlashes::Reject => return Err("Envoy refuses a path with an escaped slash"),
            EscapedSlashes::Redirect => return Err("Envoy redirects a path with an escaped slash"),
            EscapedSlashes::Keep | EscapedSlashes::Unescape => path = unescaped,
        }
    }
    if arrival.normalize_path {
        if proxy.has_change(DOTS_WITH_PARAMETERS) {
            path = Vec::from_iter(path.split('/').map(bare_dots)).join("/");
        }
        path = normalize(&path);
    }
    while arrival.merge_slashes && path.contains("//") {
        path = path.replace("//", "/");
    }
    Ok(path + query)
}

/// Some applications take `..;x` for `..`, so Envoy does too.
fn bare_dots(segment: &str) -> &str {
    match segment.split_once(';') {
        Some((dots @ ("." | ".."), _)) => dots,
        _ => segment,
    }
}

/// Undoes the escapes of the bytes that are `wanted`.
fn decode(path: &str, wanted: fn(u8) -> bool) -> String {
    let mut parts = path.split('%');
    let mut decoded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let digits = part
            .get(..2)
            .filter(|it| it.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits.and_then(|it| u8::from_str_radix(it, 16).ok()) {
            Some(byte) if wanted(byte) => {
                decoded.push(byte.into());
                decoded.push_str(&part[2..]);
            }
            _ => {
                decoded.push('%');
                decoded.push_str(part);
            }
        }
    }
    decoded
}

/// As RFC 3986 has it, and with a backslash for a slash.
fn normalize(path: &str) -> String {
    let decoded = decode(path, |byte| {
        byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
    });
    let mut kept = Vec::new();
    let mut segments = decoded.split(['/', '\\']).skip(1).peekable();
    while let Some(segment) = segments.next() {
        if segment == ".." {
            kept.pop();
        }
        if !matches!(segment, "." | "..") {
            kept.push(segment);
        } else if segments.peek().is_none() {
            kept.push("");
        }
    }
    format!("/{}", utf8_percent_encode(&kept.join("/"), ESCAPED))
}
