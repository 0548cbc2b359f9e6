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

mod algorithm;
#[cfg(feature = "server")]
mod api;
#[cfg(feature = "server")]
mod cli;
mod clock;
mod counting;
mod descriptor;
mod duration;
mod error;
mod go_regex;
mod hex;
#[cfg(feature = "tower")]
mod layer;
mod limiter;
#[cfg(feature = "redis")]
mod net;
#[cfg(feature = "server")]
mod protobuf;
#[cfg(feature = "redis")]
mod redis_config;
mod request;
mod rules;
mod secret;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod settings;
#[cfg(all(test, feature = "server"))]
mod simulation;
#[cfg(feature = "server")]
mod source;
mod store;
#[cfg(feature = "redis")]
mod stream;
mod telemetry;
#[cfg(test)]
mod testing;
#[cfg(feature = "redis")]
mod tls;
mod unit;
#[cfg(feature = "server")]
mod workers;

pub use algorithm::Counter;
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::run_command_line;
pub use counting::FailureMode;
pub use descriptor::Descriptor;
pub use error::Error;
#[cfg(feature = "tower")]
pub use layer::{RateLimit, RateLimitLayer};
pub use limiter::{Builder, Decision, Lease, Limiter, Status};
#[cfg(feature = "redis")]
pub use redis_config::{RedisConfig, RedisConfigError};
pub use request::Request;
pub use rules::{RuleError, Rules};
pub use store::{Charge, Settling, Store};
pub use unit::Unit;

/// Makes the manual's examples tests.
#[cfg(all(doctest, feature = "redis", feature = "tower"))]
#[doc = include_str!("../docs/library.md")]
struct Manual;
