//! Sets, lists, removes, exports and imports exceptions, and keeps a replica's copy of them current.

mod backup;
mod follower;
mod granted;
mod import;
mod lookup;
mod order;
mod registry;
#[cfg(test)]
mod tests;

pub(crate) use backup::{Backup, MAX_BACKUP_BYTES};
pub(crate) use follower::Follower;
pub(crate) use granted::{Granted, add_counts};
pub(crate) use import::Imported;
pub(crate) use order::{ExceptionError, Order};
pub(crate) use registry::{Listing, Registry, Storage};
