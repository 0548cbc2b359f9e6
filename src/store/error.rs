//! Why a store could not settle a charge.

use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct StoreError {
    message: Arc<str>,
    /// The charge was sent and its reply was lost, so sending it again could count it twice.
    pub maybe_counted: bool,
}

impl StoreError {
    pub fn not_counted(message: impl Into<Arc<str>>) -> Self {
        Self {
            message: message.into(),
            maybe_counted: false,
        }
    }

    pub fn maybe_counted(message: impl Into<Arc<str>>) -> Self {
        Self {
            message: message.into(),
            maybe_counted: true,
        }
    }
}
