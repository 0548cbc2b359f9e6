//! Where a node is, and how it is treated.

use std::time::Duration;

use tokio::sync::watch;

use crate::net::Address;

/// A node that leaves a command unanswered for this long is down.
pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeOptions {
    pub reply_timeout: Duration,
    /// Test the node every second, whether or not calls come.
    pub always_probe: bool,
    /// The first and the longest pause between attempts, until the node is first reached.
    pub startup_pauses: Option<(Duration, Duration)>,
    pub expiry_jitter_seconds: u64,
    /// A month of the calendar may share a key with a shorter window.
    pub calendar_months: bool,
}

impl Default for NodeOptions {
    fn default() -> Self {
        Self {
            reply_timeout: REPLY_TIMEOUT,
            always_probe: false,
            startup_pauses: None,
            expiry_jitter_seconds: 0,
            calendar_months: false,
        }
    }
}

impl NodeOptions {
    /// Some seconds to add to an expiry, so that a window's keys do not all end at once.
    pub(in crate::store) fn jitter(&self) -> u64 {
        fastrand::u64(..self.expiry_jitter_seconds.max(1))
    }
}

/// Where a node is. Sentinels move it, and may not know.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::store) enum Location {
    Pending,
    At(Address),
    Unknown { cause: String },
}

impl Location {
    pub fn fixed(address: &Address) -> watch::Receiver<Self> {
        watch::channel(Self::At(address.clone())).1
    }
}
