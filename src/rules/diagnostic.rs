//! Mistakes and warnings, each with its place.

use std::{collections::BTreeSet, fmt, sync::Arc};

use serde::Serialize;

use crate::model::text;

/// How many errors, and how many warnings, one load reports. The rest are only counted.
const MOST_REPORTED: usize = 1_000;
/// Messages quote the input, which can be of any length.
const LONGEST_MESSAGE: usize = 600;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Place {
    pub file: Arc<str>,
    /// From 1, or 0 where the source has no lines.
    pub line: u32,
    pub column: u32,
}

impl Place {
    pub fn whole(file: impl Into<Arc<str>>) -> Self {
        Self {
            file: file.into(),
            line: 0,
            column: 0,
        }
    }

    /// `file:line`, which is enough to find a rule.
    pub fn short(&self) -> String {
        if self.line == 0 {
            self.file.to_string()
        } else {
            format!("{}:{}", self.file, self.line)
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 {
            f.write_str(&self.file)
        } else {
            write!(f, "{}:{}:{}", self.file, self.line, self.column)
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Diagnostic {
    #[serde(flatten)]
    pub place: Place,
    pub message: String,
}

impl Diagnostic {
    /// The message is cut to a bound, and what cannot be seen in it is spelled out.
    pub fn new(place: &Place, message: impl fmt::Display) -> Self {
        let mut shown = String::new();
        for (index, c) in message.to_string().chars().enumerate() {
            if index == LONGEST_MESSAGE {
                shown.push('…');
                break;
            }
            if text::is_unprintable(c) || (c.is_whitespace() && c != ' ') {
                shown.extend(c.escape_default());
            } else {
                shown.push(c);
            }
        }
        Self {
            place: place.clone(),
            message: shown,
        }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = text::on_one_line(&self.place.to_string());
        write!(f, "{place}: {}", self.message)
    }
}

/// Diagnostics in file order. Aliases repeat a mistake, so it is a set.
#[derive(Clone, Debug, Default)]
struct Bounded {
    kept: BTreeSet<Diagnostic>,
    omitted: usize,
}

impl Bounded {
    fn add(&mut self, place: &Place, message: impl fmt::Display) {
        if self.kept.len() == MOST_REPORTED {
            self.omitted += 1;
        } else {
            self.kept.insert(Diagnostic::new(place, message));
        }
    }

    fn into_list(self) -> Vec<Diagnostic> {
        let mut list = Vec::from_iter(self.kept);
        if self.omitted > 0
            && let Some(last) = list.last()
        {
            let place = Place::whole(last.place.file.clone());
            let rest = format!("and {} more", self.omitted);
            list.push(Diagnostic::new(&place, rest));
        }
        list
    }
}

/// What one load has found so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnostics {
    errors: Bounded,
    warnings: Bounded,
    /// The errors that quote stray text, each with its form that does not.
    discreet: Vec<(Diagnostic, Diagnostic)>,
}

impl Diagnostics {
    pub fn error(&mut self, place: &Place, message: impl fmt::Display) {
        self.errors.add(place, message);
    }

    /// For text that stands where none belongs, and so may be a value that has lost its place.
    /// `message` is given the words that stand for it.
    pub(super) fn stray_text(
        &mut self,
        place: &Place,
        text: &str,
        message: impl Fn(&str) -> String,
    ) {
        let quoting = message(&format!("`{text}`"));
        let kept = self.errors.kept.len();
        self.error(place, &quoting);
        if self.errors.kept.len() > kept {
            let discreet = Diagnostic::new(place, message("(not shown, as it may be a secret)"));
            self.discreet
                .push((Diagnostic::new(place, quoting), discreet));
        }
    }

    /// Which keys are secret is known only once all has been read.
    pub(super) fn hide_stray_text(&mut self) {
        for (quoting, discreet) in std::mem::take(&mut self.discreet) {
            if self.errors.kept.remove(&quoting) {
                self.errors.kept.insert(discreet);
            }
        }
    }

    pub fn warn(&mut self, place: &Place, message: impl fmt::Display) {
        self.warnings.add(place, message);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.kept.is_empty()
    }

    pub(super) fn into_first_error(self) -> Option<Diagnostic> {
        self.errors.kept.into_iter().next()
    }

    pub(super) fn into_warnings(self) -> Vec<Diagnostic> {
        self.warnings.into_list()
    }

    /// The warnings, unless there are errors.
    pub(super) fn finish(self) -> Result<Vec<Diagnostic>, RuleError> {
        let errors = self.errors.into_list();
        let warnings = self.warnings.into_list();
        if errors.is_empty() {
            Ok(warnings)
        } else {
            Err(RuleError { errors, warnings })
        }
    }
}

/// Why rules did not load.
///
/// It displays every mistake, one a line, as `file:line:column: message`.
///
/// ```
/// let error = headgate::Rules::from_yaml("domain: shop\ndescriptor: []").unwrap_err();
/// assert!(error.to_string().starts_with("rules:2:1: "));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", Vec::from_iter(errors.iter().map(ToString::to_string)).join("\n"))]
pub struct RuleError {
    pub(crate) errors: Vec<Diagnostic>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl RuleError {
    /// A file or a source that could not be read at all.
    pub(crate) fn unreadable(name: impl Into<Arc<str>>, cause: impl fmt::Display) -> Self {
        Self {
            errors: vec![Diagnostic {
                place: Place::whole(name),
                message: cause.to_string(),
            }],
            warnings: Vec::new(),
        }
    }
}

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
pub(super) fn suggestion<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(typed, candidates) {
        Some(meant) => format!("; did you mean `{meant}`?"),
        None => String::new(),
    }
}

/// A suggestion if there is one, and otherwise the list of candidates.
pub(super) fn hint(typed: &str, candidates: &[&str]) -> String {
    let suggestion = suggestion(typed, candidates.iter().copied());
    if suggestion.is_empty() {
        format!("; expected one of: {}", candidates.join(", "))
    } else {
        suggestion
    }
}
