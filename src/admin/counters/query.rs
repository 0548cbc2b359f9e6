//! Which counters an operator asks for.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::listed::ListedCounter;
use crate::{
    limiter::Match,
    model::{Descriptor, Error},
    rules::{NodeId, Rules, wildcard_matches},
    store::scan::Position,
};

/// Stands for the rule of an override.
const OVERRIDE: &str = "override";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CounterQuery {
    pub domain: String,
    /// A wildcard for the rule's path.
    pub rule: Option<String>,
    /// A client's value, under any key.
    pub value: Option<String>,
    /// The same, or else a part of the descriptor in any letter case.
    pub search: Option<String>,
    pub over: Option<Share>,
    #[serde(default)]
    pub blocked: bool,
    /// The counters of trial limits, in place of the real ones.
    #[serde(default)]
    pub trial: bool,
    /// Only the fullest of each page.
    pub top: Option<usize>,
    pub cursor: Option<String>,
}

impl CounterQuery {
    pub(super) fn cursor(&self) -> Result<Option<Cursor>, Error> {
        let mistake =
            |()| Error::BadRequest("`cursor` must be the `next` of the page before".into());
        self.cursor
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(mistake)
    }

    /// Why it can find nothing, whatever is counted.
    pub(super) fn doubt(&self, rules: &Rules, root: NodeId) -> Option<String> {
        let wildcard = self
            .rule
            .as_ref()
            .filter(|it| !wildcard_matches(it, OVERRIDE))?;
        let mut own = rules.limited().filter(|(id, _)| rules.root_of(*id) == root);
        let fits_none = !own.any(|(id, _)| wildcard_matches(wildcard, &rules.label(id)));
        fits_none
            .then(|| format!("no rule's path fits `{wildcard}`; `headgate check` lists the paths"))
    }

    /// `client` has each value as it is counted.
    pub(super) fn wants_client(
        &self,
        rules: &Rules,
        root: NodeId,
        client: &Descriptor,
        found: &Match,
    ) -> bool {
        let has_rule = |wildcard: &String| {
            let label = found.rule.map_or(OVERRIDE.into(), |id| rules.label(id));
            wildcard_matches(wildcard, &label)
        };
        let has_value = |value: &String| {
            client.entries.iter().enumerate().any(|(position, entry)| {
                let rule = found.trail.get(position).copied().unwrap_or(root);
                rules.is_counted_under(value, entry, rule)
            })
        };
        let holds = |text: &String| {
            client
                .to_string()
                .to_lowercase()
                .contains(&text.to_lowercase())
        };
        self.rule.as_ref().is_none_or(has_rule)
            && self.value.as_ref().is_none_or(has_value)
            && self
                .search
                .as_ref()
                .is_none_or(|text| holds(text) || has_value(text))
    }

    pub(super) fn wants_counter(&self, counter: &ListedCounter) -> bool {
        (!self.blocked || counter.is_blocked())
            && self
                .over
                .is_none_or(|least| counter.fullness >= least.fraction())
    }
}

/// A percentage of a limit.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Share(f64);

impl Share {
    fn fraction(self) -> f64 {
        self.0 / 100.0
    }
}

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_suffix('%').map(str::parse::<f64>) {
            Some(Ok(percent)) if percent.is_finite() && percent >= 0.0 => Ok(Self(percent)),
            _ => Err(format!("`{text}` is not a percentage, such as 80%")),
        }
    }
}

impl TryFrom<String> for Share {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Share> for String {
    fn from(share: Share) -> Self {
        format!("{}%", share.0)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Cursor {
    pub position: Position,
    /// An earlier page has left counters out.
    pub has_gap: bool,
}

const GAP_MARK: &str = "-partial";

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mark = if self.has_gap { GAP_MARK } else { "" };
        write!(f, "{}{mark}", self.position)
    }
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Ok(Self {
            position: text.strip_suffix(GAP_MARK).unwrap_or(text).parse()?,
            has_gap: text.ends_with(GAP_MARK),
        })
    }
}
