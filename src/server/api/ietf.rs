//! The header fields and the problem document of draft-ietf-httpapi-ratelimit-headers.

use serde_json::json;

use crate::limiter::Advertised;

pub(super) const PROBLEM_CONTENT_TYPE: &str = "application/problem+json";
const PROBLEM_TYPES: &str = "https://iana.org/assignments/http-problem-types";
/// The largest integer of a structured field.
const LARGEST: u64 = 999_999_999_999_999;

/// The drafts differ in what `RateLimit` calls its parameters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Draft {
    Eleven,
    Twelve,
}

/// `RateLimit-Policy` and `RateLimit`, but neither with no member.
pub(super) fn fields(limits: &[Advertised], draft: Draft) -> Vec<(&'static str, String)> {
    let policies = Vec::from_iter(limits.iter().map(policy));
    let counts = Vec::from_iter(limits.iter().filter_map(|it| count(it, draft)));
    let fields = [("RateLimit-Policy", policies), ("RateLimit", counts)].into_iter();
    fields
        .filter(|(_, members)| !members.is_empty())
        .map(|(name, members)| (name, members.join(", ")))
        .collect()
}

fn policy(limit: &Advertised) -> String {
    let (name, size) = (quoted(&limit.name), limit.size.min(LARGEST));
    match limit.window {
        Some(seconds) => format!("{name};q={size};w={seconds}"),
        None => format!("{name};q={size};qu=\"concurrent-requests\""),
    }
}

fn count(limit: &Advertised, draft: Draft) -> Option<String> {
    let (available, window) = match draft {
        Draft::Eleven => ('r', 't'),
        Draft::Twelve => ('a', 'w'),
    };
    let left = limit.count?;
    let (name, remaining) = (quoted(&limit.name), left.remaining.min(LARGEST));
    // A place in flight is freed by a release, and not by time.
    Some(match limit.window {
        Some(_) => format!("{name};{available}={remaining};{window}={}", left.seconds),
        None => format!("{name};{available}={remaining}"),
    })
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('\\', r"\\").replace('"', "\\\""))
}

/// The body of a refusal.
pub(super) fn problem(limits: &[Advertised]) -> Vec<u8> {
    // With no count, it is the failure mode that has refused, and that limit may have room.
    let is_exceeded = limits.iter().any(|it| it.is_violated && it.count.is_some());
    let violated = limits
        .iter()
        .filter(|it| it.is_violated && it.count.is_some() == is_exceeded);
    let (kind, title) = match is_exceeded {
        true => ("quota-exceeded", "A rate limit is exceeded"),
        false => (
            "temporary-reduced-capacity",
            "Rate limits cannot be checked at the moment",
        ),
    };
    let document = json!({
        "type": format!("{PROBLEM_TYPES}#{kind}"),
        "title": title,
        "status": 429,
        "violated-policies": Vec::from_iter(violated.map(|it| &it.name)),
    });
    document.to_string().into_bytes()
}
