//! Guesses what a mistyped name was meant to be.

/// The candidate that `typed` is most likely a slip for.
pub(crate) fn nearest<'a>(
    typed: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    // Edit distance is quadratic, and nobody mistypes a longer name by a few letters.
    const LONGEST: usize = 100;
    if typed.len() > LONGEST {
        return None;
    }
    let fold = |text: &str| text.to_lowercase().replace(['_', '-', ' '], "");
    let typed = fold(typed);
    let near = candidates.into_iter().filter_map(|candidate| {
        if candidate.len() > LONGEST {
            return None;
        }
        let distance = strsim::osa_distance(&typed, &fold(candidate));
        let allowed = (typed.len().max(candidate.len()) / 3).max(1);
        (distance <= allowed).then_some((distance, candidate))
    });
    near.min().map(|(_, candidate)| candidate)
}

/// `; did you mean …?` if a candidate is near, and otherwise nothing.
pub(crate) fn suggestion<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(typed, candidates) {
        Some(meant) => format!("; did you mean `{meant}`?"),
        None => String::new(),
    }
}

/// A suggestion if there is one, and otherwise the list of candidates.
pub(crate) fn hint(typed: &str, candidates: &[&str]) -> String {
    let suggestion = suggestion(typed, candidates.iter().copied());
    if suggestion.is_empty() {
        format!("; expected one of: {}", candidates.join(", "))
    } else {
        suggestion
    }
}
