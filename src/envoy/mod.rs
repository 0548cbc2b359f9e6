//! Envoy's half of a limit: what its configuration sends. It does no I/O, and is on no call's path.
//!
//! | Part | Its job |
//! |---|---|
//! | `read` | Turns files into a `config`, and passes over all that has no bearing on limits |
//! | `send` | Does with one request what Envoy would, and gives the calls |
//! | `check` | Judges all that could be sent, against the rules |
//! | `expression` | The formats, CEL and matchers within a configuration, on what a request has `seen` |

mod check;
mod config;
mod expression;
mod read;
mod request;
mod seen;
mod send;
#[cfg(test)]
mod tests;

pub(crate) use check::{ListedRoute, check, check_alone};
pub(crate) use config::{Config, Version, split_port};
pub(crate) use read::{MAX_FILE_BYTES, read};
pub(crate) use request::{HttpRequest, HttpResponse, Metadata, set_metadata};
pub(crate) use send::{Call, Outcome, Stream, streams};
