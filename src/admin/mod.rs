//! What operators ask of a limiter. None of it is on a call's path.

#[cfg(test)]
mod exception_tests;
mod explain;
mod follower;
mod granted;
mod order;
mod refused;
mod registry;
mod rules;
mod unmatched;
mod usage;

pub(crate) use explain::{Explained, Explanation, explain, why_unlimited};
pub(crate) use follower::Follower;
pub(crate) use granted::{Granted, add_counts};
pub(crate) use order::{ExceptionError, Order};
pub(crate) use refused::{Refusals, refused_clients};
pub(crate) use registry::{Listing, Registry, Storage};
pub(crate) use rules::RulesInForce;
pub(crate) use unmatched::{ListedRule, UnmatchedReport, unmatched_report};
pub(crate) use usage::{CounterAction, LimitUsage, Usage, usage};
