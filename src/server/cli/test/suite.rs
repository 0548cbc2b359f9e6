//! What a test file says.

use std::{path::PathBuf, time::Duration};

use super::expectation::Expectation;
use crate::{
    envoy::{HttpRequest, HttpResponse},
    model::{Micros, Request, SECOND},
    server::{cli::envoy_files::EnvoyFiles, settings::Variables},
    yaml::Place,
};

/// 2027-07-01T00:00:00Z. A day, a week and a month all start then, by the calendar or from 1970.
pub(super) const DEFAULT_START: Micros = 1_814_400_000 * SECOND;
pub(super) const MOST_TIMES: u64 = 10_000_000;

pub(super) struct Suite {
    pub place: Place,
    pub rules: Vec<PathBuf>,
    /// The overlay is among them.
    pub variables: Variables,
    pub envoy: EnvoyFiles,
    pub tests: Vec<Test>,
}

pub(super) struct Test {
    pub place: Place,
    pub name: String,
    pub start: Micros,
    pub steps: Vec<Step>,
}

pub(super) struct Step {
    pub place: Place,
    pub action: Action,
}

pub(super) enum Action {
    Wait(Duration),
    Send(Box<Sending>),
}

pub(super) struct Sending {
    pub message: Message,
    pub times: u64,
    /// Between one and the next.
    pub every: Duration,
    pub expectation: Option<Expectation>,
}

pub(super) enum Message {
    Descriptors(Request),
    Http(Box<Exchange>),
}

pub(super) struct Exchange {
    pub request: HttpRequest,
    /// For the descriptors that have none of their own.
    pub addend: u32,
    /// If it is admitted.
    pub response: HttpResponse,
    pub response_time: Duration,
}
