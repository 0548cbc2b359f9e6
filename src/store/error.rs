//! Why a store could not settle a charge.

use std::sync::Arc;

/// What became of the command that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    NotRun,
    MayHaveRun,
    /// It ran, but its result is of no use.
    Ran,
}

/// How far a failure reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Key,
    /// Some slots of a cluster, or one of the servers behind a proxy.
    Shard,
    /// All that a connection carries.
    Node,
    /// A transaction as such. Its charges may still work one step at a time.
    Transaction,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct StoreError {
    message: Arc<str>,
    /// Sending the charge again could count it twice.
    pub maybe_counted: bool,
    pub scope: Scope,
}

impl StoreError {
    pub fn new(effect: Effect, scope: Scope, message: impl Into<Arc<str>>) -> Self {
        Self {
            message: message.into(),
            maybe_counted: effect != Effect::NotRun,
            scope,
        }
    }

    pub fn not_counted(message: impl Into<Arc<str>>) -> Self {
        Self::new(Effect::NotRun, Scope::Node, message)
    }

    pub fn unanswered() -> Self {
        Self::maybe_counted("the store did not answer before the deadline")
    }

    pub fn maybe_counted(message: impl Into<Arc<str>>) -> Self {
        Self::new(Effect::MayHaveRun, Scope::Node, message)
    }
}
