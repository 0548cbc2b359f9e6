//! Guesses which setting an unknown variable was meant to be.

/// Shorter names, such as `HOST`, are one letter from too many others.
const SHORTEST_NAME: usize = 7;
/// From this many letters on, a name may have two typos.
const LONG_NAME: usize = 14;
/// People expect a program's variables to start with its name.
const PROGRAM_PREFIXES: [&str; 2] = ["HEADGATE_", "RATELIMIT_"];

/// The one of `settings` that `name` is a near miss of.
pub(super) fn meant<'s>(name: &str, value: &str, settings: &[&'s str]) -> Option<&'s str> {
    // No setting has a digit, and service links and numbered copies do.
    let has_digit = name.contains(|c: char| c.is_ascii_digit());
    if value.is_empty() || has_digit || is_service_link(name, value) {
        return None;
    }
    let name = name.to_ascii_uppercase();
    let unprefixed = PROGRAM_PREFIXES
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix));
    let name = unprefixed.unwrap_or(&name);
    let near = settings
        .iter()
        .filter_map(|setting| Some((typos(name, setting)?, *setting)));
    near.min().map(|(_, setting)| setting)
}

/// Kubernetes sets `NAME_SERVICE_HOST`, `NAME_SERVICE_PORT` and `NAME_PORT` for every service.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_link = name.ends_with("_PORT") && value.contains("://");
    is_link || name.ends_with("_SERVICE_HOST") || name.contains("_SERVICE_PORT")
}

/// How far `name` is from `setting`, if that is near. Separators do not count.
fn typos(name: &str, setting: &str) -> Option<usize> {
    let written = words(name).concat();
    let right = words(setting).concat();
    // A different start is more often another program's prefix than a typo.
    if right.len() < SHORTEST_NAME || (name.len() > setting.len() && name.ends_with(setting)) {
        return None;
    }
    if has_same_words(name, setting) {
        return Some(0);
    }
    let is_long = right.len() >= LONG_NAME;
    if !is_long && written.chars().next() != right.chars().next() {
        return None;
    }
    let allowed = if is_long { 2 } else { 1 };
    let typos = strsim::osa_distance(&written, &right);
    (typos <= allowed).then_some(typos)
}

fn words(name: &str) -> Vec<&str> {
    name.split(['_', '-', '.', ' ']).collect()
}

fn has_same_words(name: &str, setting: &str) -> bool {
    let [written, right] = [name, setting].map(|name| {
        let mut words = words(name);
        words.sort_unstable();
        words
    });
    written == right
}
