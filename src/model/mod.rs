//! The values that every other module speaks in. It imports none of them.

mod clock;
pub(crate) mod descriptor;
pub(crate) mod duration;
mod error;
pub(crate) mod go_regex;
pub(crate) mod hex;
pub(crate) mod request;
pub(crate) mod secret;
pub(crate) mod text;
mod unit;

#[cfg(any(test, feature = "server"))]
pub(crate) use clock::TimeSource;
pub(crate) use clock::{Clock, Micros, SECOND};
pub use descriptor::Descriptor;
pub(crate) use descriptor::{Entry, LeaseId, Override};
pub use error::Error;
pub use request::Request;
pub use unit::Unit;
