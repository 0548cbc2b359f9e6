//! Headgate is a rate-limit server for Envoy. This crate is that server, and its limiter as a
//! library.
//!
//! ```
//! use headgate::{Descriptor, Limiter, Request, Rules};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let rules = "
//! domain: shop
//! descriptors:
//!   - key: user
//!     rate_limit: {unit: hour, requests_per_unit: 1, algorithm: gcra}";
//! let limiter = Limiter::new(Rules::from_yaml(rules)?);
//!
//! let request = Request::new("shop", [Descriptor::new([("user", "alice")])]);
//! assert!(!limiter.decide(&request).await?.is_over_limit());
//! assert!(limiter.decide(&request).await?.is_over_limit());
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | State the limits | [`Rules`], in the server's YAML |
//! | Ask | [`Limiter::decide`], with a [`Request`] of [`Descriptor`]s |
//! | Read the answer | [`Decision`], which has a [`Status`] for each descriptor |
//! | Limit the work in flight | [`Limiter::lease`], whose [`Lease`] is freed when dropped |
//! | Set a cache, a [`FailureMode`] or a clock | [`Builder`] |
//! | Share counts between processes | `Builder::redis`, with a `RedisConfig` |
//! | Limit an HTTP service | `RateLimitLayer` |
//! | Count in a store of your own | [`Store`], which applies each [`Charge`] to a [`Counter`] |
//!
//! | Feature | Adds |
//! |---|---|
//! | None | The limiter, in memory or on your own store. It needs no async runtime |
//! | `redis` | `RedisConfig` and `Builder::redis`, on tokio |
//! | `tower` | `RateLimitLayer` |
//! | `server` | The `headgate` binary, and `redis` |
//!
//! All are on by default, so a library user sets `default-features = false`. `docs/library.md` is
//! the manual, and `docs/architecture.md` maps the private modules.

// Much of what the limiter can do is used by the server alone.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

#[cfg(feature = "server")]
mod admin;
mod algorithm;
#[cfg(feature = "server")]
mod envoy;
#[cfg(feature = "tower")]
mod layer;
mod limiter;
mod model;
#[cfg(feature = "redis")]
mod net;
mod rules;
#[cfg(feature = "server")]
mod server;
#[cfg(all(test, feature = "server"))]
mod simulation;
mod store;
mod telemetry;
#[cfg(test)]
mod testing;
mod yaml;

pub use algorithm::Counter;
#[cfg(feature = "tower")]
pub use layer::{RateLimit, RateLimitLayer};
pub use limiter::{Builder, Decision, FailureMode, Lease, Limiter, Status};
pub use model::{Descriptor, Error, Request, Unit};
pub use rules::{RuleError, Rules};
#[cfg(feature = "server")]
#[doc(hidden)]
pub use server::run_command_line;
#[cfg(feature = "redis")]
pub use store::redis::config::{RedisConfig, RedisConfigError};
pub use store::{Charge, Settling, Store};

/// Makes the manual's examples tests.
#[cfg(all(doctest, feature = "redis", feature = "tower"))]
#[doc = include_str!("../docs/library.md")]
struct Manual;
