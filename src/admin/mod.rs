//! What operators ask of a limiter. None of it is on a call's path.

mod counters;
mod exceptions;
mod explain;
mod fleet;
mod refused;
mod rules;
mod unmatched;
mod usage;

pub(crate) use counters::{
    CounterPage, CounterQuery, CounterStore, Counters, ListedCounter, ListedLimit, Share,
};
pub(crate) use exceptions::{
    Backup, ExceptionError, Follower, Granted, Imported, Listing, MAX_BACKUP_BYTES, Order,
    Registry, Storage, add_counts,
};
pub(crate) use explain::{Explained, Explanation, explain, why_unlimited};
pub(crate) use fleet::{Coverage, Fleet, FleetView, Rates, Replica};
pub(crate) use refused::{Refusals, refused_clients};
pub(crate) use rules::RulesInForce;
pub(crate) use unmatched::{ListedRule, UnmatchedGroup, UnmatchedReport, unmatched_report};
pub(crate) use usage::{CounterAction, LimitUsage, Usage, usage};
