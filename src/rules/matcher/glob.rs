//! Patterns in which each `*` matches any run of characters.

pub(crate) fn matches(pattern: &str, text: &str) -> bool {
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

/// Whether some text matches both patterns.
pub(in crate::rules) fn overlap(one: &str, other: &str) -> bool {
    let (Some((start, end)), Some((other_start, other_end))) = (ends_of(one), ends_of(other))
    else {
        return matches(one, other) || matches(other, one);
    };
    // Whatever else each asks for can stand between the two ends.
    (start.starts_with(other_start) || other_start.starts_with(start))
        && (end.ends_with(other_end) || other_end.ends_with(end))
}

/// What comes before the first `*`, and after the last.
fn ends_of(pattern: &str) -> Option<(&str, &str)> {
    Some((pattern.split_once('*')?.0, pattern.rsplit_once('*')?.1))
}
