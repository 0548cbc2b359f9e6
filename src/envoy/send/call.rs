//! One filter's call, with what became of each item.

use std::fmt;

use crate::{
    envoy::{
        config::{Action, Addend, Item},
        seen::{Known, Unknown},
    },
    model::{Descriptor, Request},
    yaml::Place,
};

pub(crate) struct Call<'c> {
    pub filter: &'c str,
    pub domain: &'c str,
    pub is_end_of_stream: bool,
    /// Why the filter looks at no item.
    pub silence: Option<&'static str>,
    pub items: Vec<(&'c Place, Outcome<'c>)>,
    /// Why it may not be made at all.
    pub doubt: Option<Unknown>,
    /// The share of its refusals that Envoy enforces.
    pub enforced: f64,
}

pub(crate) enum Outcome<'c> {
    Sent {
        descriptor: Descriptor,
        /// The actions whose entries are left out.
        skipped: Vec<Reason<'c>>,
        /// Its entries are sure, but not its addend, its limit, or that it is sent.
        doubt: Option<Unknown>,
    },
    Dropped(Reason<'c>),
    Unknown(Unknown),
}

pub(crate) struct Reason<'c>(pub(super) Cause<'c>);

pub(super) enum Cause<'c> {
    Absent(&'c Action),
    Mismatch(&'c Action),
    NoAddend(&'c Addend),
    OtherStage(&'c Item, u32),
    Disabled(&'c str),
}

impl Call<'_> {
    /// Those whose entries are known.
    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor> {
        self.items.iter().filter_map(|(_, outcome)| match outcome {
            Outcome::Sent { descriptor, .. } => Some(descriptor),
            Outcome::Dropped(_) | Outcome::Unknown(_) => None,
        })
    }

    pub fn drops(&self) -> impl Iterator<Item = (&Place, &Reason<'_>)> {
        self.items
            .iter()
            .filter_map(|(place, outcome)| match outcome {
                Outcome::Dropped(reason) => Some((*place, reason)),
                Outcome::Sent { .. } | Outcome::Unknown(_) => None,
            })
    }

    /// What the rate-limit server gets, if anything, provided that all of it is known.
    pub fn into_request(self) -> Known<Option<Request>> {
        let mut descriptors = Vec::new();
        for (place, outcome) in self.items {
            match outcome {
                Outcome::Sent {
                    doubt: Some(cause), ..
                }
                | Outcome::Unknown(cause) => {
                    return Err(Unknown(format!("the item at {}: {cause}", place.short())));
                }
                Outcome::Sent { descriptor, .. } => descriptors.push(descriptor),
                Outcome::Dropped(_) => {}
            }
        }
        match self.doubt {
            _ if descriptors.is_empty() => Ok(None),
            Some(doubt) => Err(doubt),
            None => Ok(Some(Request::new(self.domain, descriptors))),
        }
    }
}

impl fmt::Display for Reason<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Cause::Absent(action) => {
                write!(
                    f,
                    "the request has no {}, for `{}`",
                    action.source.describe(),
                    action.key
                )
            }
            Cause::Mismatch(action) => {
                let (kind, line) = (action.kind, action.place.line);
                write!(f, "the request does not meet the `{kind}` on line {line}")?;
                let subjects =
                    Vec::from_iter(action.conditions.iter().filter_map(|it| it.subject()));
                match subjects.is_empty() {
                    true => Ok(()),
                    false => write!(f, ", which tests `{}`", subjects.join("`, `")),
                }
            }
            Cause::NoAddend(addend) => {
                write!(
                    f,
                    "its `hits_addend`, `{}`, gives no number from 0 to a billion",
                    addend.amount.written
                )
            }
            Cause::OtherStage(item, stage) => {
                write!(
                    f,
                    "its stage is {}, and the filter's is {stage}",
                    item.stage.unwrap_or_default()
                )
            }
            Cause::Disabled(key) => write!(f, "the runtime key `{key}` turns it off"),
        }
    }
}
