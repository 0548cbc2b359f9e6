//! The one error that a caller of the limiter sees.

/// Why a request got no decision.
///
/// ```
/// use headgate::{Error, Limiter, Request, Rules};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let limiter = Limiter::new(Rules::default());
/// let decided = limiter.decide(&Request::new("shop", [])).await;
/// assert!(matches!(decided, Err(Error::BadRequest(_))));
/// # }
/// ```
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
