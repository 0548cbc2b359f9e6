//! Headgate is a rate-limit server for Envoy. This crate is that server, and its limiter as a library.
//!
//! ```
//! use headgate::{Descriptor, Limiter, Request, Rules};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let limiter = Limiter::new(Rules::from_yaml(
//!     "{domain: shop, descriptors: [{key: user, rate_limit: {unit: hour, requests_per_unit: 1, algorithm: gcra}}]}",
//! )?);
//! let request = Request::new("shop", [Descriptor::new([("user", "alice")])]);
//! assert!(!limiter.decide(&request).await?.is_over_limit());
//! assert!(limiter.decide(&request).await?.is_over_limit());
//! # Ok(())
//! # }
//! ```
//!
//! [`Limiter::new`] counts in this process. To count elsewhere, implement [`Store`] and pass it to
//! [`Limiter::with_store`]. `docs/architecture.md` maps the private modules.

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
mod limiter;
#[cfg(feature = "redis")]
mod net;
#[cfg(feature = "server")]
mod protobuf;
mod request;
mod rules;
mod secret;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "server")]
mod settings;
#[cfg(test)]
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
pub use limiter::{Builder, Decision, Limiter, Status};
pub use request::Request;
pub use rules::{RuleError, Rules};
pub use store::{Charge, Settling, Store};
pub use unit::Unit;
