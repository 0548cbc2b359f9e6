//! Decides rules with a `sync_interval` in this process, and exchanges their counts in the background.

mod journal;
mod local_first;
mod replica;

pub(crate) use local_first::{DEFAULT_MAX_KEYS, LocalFirst};
