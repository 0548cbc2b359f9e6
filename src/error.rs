//! The one error that a caller of the limiter sees.

/// Why a request got no decision.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is malformed, or past a stated limit.
    #[error("{0}")]
    BadRequest(String),
    /// No rules have been loaded yet.
    #[error("no rate limit configuration loaded")]
    NoRules,
    /// The store failed, or did not answer in time. The hit may still have been counted.
    #[error("{0}")]
    Store(String),
}
