//! Decides a request, in four phases. `decide` leads it through them.
//!
//! | Phase | Its job | With the help of |
//! |---|---|---|
//! | `plan` | One row for each descriptor. Pure | `matching`, `exceptions`, `key` |
//! | `count` | Gets each row the store's answer | `cache`, `sync`, `failure` |
//! | `verdict` | The decision, from the rows. Pure | `shown`, `metadata`, `advertised`; `report` records it |
//! | `finish` | Owns all that outlives the verdict | `runtime` |
//!
//! `trial` takes a request's trial limits through the same phases, beside it. `key_reader` leads
//! from a stored key back to its row, for operators.

mod active;
mod advertised;
mod answers;
mod builder;
mod cache;
mod count;
mod debug_log;
mod decide;
mod decision;
pub(crate) mod exceptions;
mod failure;
mod finish;
mod frequent;
mod key;
#[cfg(feature = "server")]
mod key_parser;
#[cfg(feature = "server")]
mod key_reader;
mod lease;
#[cfg(all(test, feature = "server"))]
mod lease_tests;
mod matching;
mod metadata;
mod options;
mod plan;
mod refusal_log;
mod report;
#[cfg(all(test, feature = "server"))]
mod request_tests;
mod row;
mod rule_stats;
mod runtime;
mod shown;
#[cfg(feature = "redis")]
pub(crate) mod sync;
#[cfg(test)]
mod tests;
mod trial;
mod trial_report;
#[cfg(all(test, feature = "server"))]
mod trial_tests;
mod unmatched;
mod verdict;

pub use builder::Builder;
pub use decide::Limiter;
pub use decision::{Decision, Status};
pub use failure::FailureMode;
pub use lease::Lease;
#[cfg(feature = "server")]
pub(crate) use {
    active::Active,
    decision::Advertised,
    finish::Takes,
    frequent::{Frequent, Tracked},
    key::unescaped_start_of,
    key_reader::{KeyOwner, KeyOwners, KeyReader},
    matching::Match,
    options::{Advertise, KeyFormat, Options},
    plan::{Plan, Planner, Purpose},
    refusal_log::RefusalLog,
    report::Reporter,
    row::Row,
};
