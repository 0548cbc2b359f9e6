//! The ports: gRPC, `/json`, health, and the debug port. Wire types end here.

mod budget;
mod caller;
mod connection_slots;
pub(crate) mod debug;
mod grpc;
mod health;
mod http1;
mod ietf;
pub(crate) mod json;
mod service;
pub(crate) mod wire;

pub(crate) use connection_slots::{ConnectionSlot, ConnectionSlots};
pub(crate) use grpc::{Grpc, GrpcOptions, SHOULD_RATE_LIMIT};
pub(crate) use health::Health;
pub(crate) use http1::serve_http;
pub(crate) use ietf::Draft;
pub(crate) use json::request_json;
pub(crate) use service::{InFlight, Service};
pub(crate) use wire::{ReplyOptions, ResponseHeaders};
