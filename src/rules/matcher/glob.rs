//! Patterns in which each `*` matches any run of characters.

pub(in crate::rules) fn matches(pattern: &str, text: &str) -> bool {
    let Some((first, others)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = others.rsplit_once('*').unwrap_or(("", others));
    let Some(after_first) = text.strip_prefix(first) else {
        return false;
    };
    let Some(mut rest) = after_first.strip_suffix(last) else {
        return false;
    };
    // Taking each part at its first occurrence leaves the most room for the rest.
    for part in middle.split('*') {
        match rest.split_once(part) {
            Some((_, after)) => rest = after,
            None => return false,
        }
    }
    true
}
