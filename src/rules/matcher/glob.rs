//! Patterns in which each `*` matches any run of characters.

pub(in crate::rules) fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let between = text
        .strip_prefix(head)
        .and_then(|rest| rest.strip_suffix(last));
    // Taking each part at its first occurrence leaves the most room for the rest.
    between
        .and_then(|between| {
            middle
                .split('*')
                .try_fold(between, |rest, part| Some(rest.split_once(part)?.1))
        })
        .is_some()
}
