//! The error of a load.

use std::{fmt, sync::Arc};

use crate::yaml::{Diagnostic, Diagnostics, Findings, Place};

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
    /// The warnings, unless there are errors.
    pub(super) fn unless_valid(diagnostics: Diagnostics) -> Result<Vec<Diagnostic>, Self> {
        let Findings {
            errors, warnings, ..
        } = diagnostics.into_findings();
        if errors.is_empty() {
            Ok(warnings)
        } else {
            Err(Self { errors, warnings })
        }
    }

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
