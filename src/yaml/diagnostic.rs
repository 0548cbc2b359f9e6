//! Mistakes and warnings, each with its place.

use std::{collections::BTreeSet, fmt, sync::Arc};

use serde::Serialize;

use crate::model::text;

/// How many findings of each level one load reports. The rest are only counted.
const MOST_REPORTED: usize = 1_000;
/// Messages quote the input, which can be of any length.
const LONGEST_MESSAGE: usize = 600;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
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

#[derive(Debug, Default, Serialize)]
pub(crate) struct Findings {
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// What may well be meant, or cannot be known.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<Diagnostic>,
}

/// What one load has found so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnostics {
    errors: Bounded,
    warnings: Bounded,
    notes: Bounded,
    /// The errors that quote stray text, each with its form that does not.
    discreet: Vec<(Diagnostic, Diagnostic)>,
}

impl Diagnostics {
    pub fn error(&mut self, place: &Place, message: impl fmt::Display) {
        self.errors.add(place, message);
    }

    /// For text that stands where none belongs, and so may be a value that has lost its place.
    /// `message` is given the words that stand for it.
    pub(crate) fn stray_text(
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
    pub(crate) fn hide_stray_text(&mut self) {
        for (quoting, discreet) in std::mem::take(&mut self.discreet) {
            if self.errors.kept.remove(&quoting) {
                self.errors.kept.insert(discreet);
            }
        }
    }

    pub fn warn(&mut self, place: &Place, message: impl fmt::Display) {
        self.warnings.add(place, message);
    }

    pub fn note(&mut self, place: &Place, message: impl fmt::Display) {
        self.notes.add(place, message);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.kept.is_empty()
    }

    pub(crate) fn into_first_error(self) -> Option<Diagnostic> {
        self.errors.kept.into_iter().next()
    }

    pub(crate) fn into_warnings(self) -> Vec<Diagnostic> {
        self.warnings.into_list()
    }

    pub fn into_findings(self) -> Findings {
        Findings {
            errors: self.errors.into_list(),
            warnings: self.warnings.into_list(),
            notes: self.notes.into_list(),
        }
    }
}
