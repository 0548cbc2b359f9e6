//! The protocols, such as WebSocket, that a connection manager lets a request change to.

use super::filter::Filter;
use crate::yaml::Place;

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Upgrade {
    pub place: Place,
    /// In lower case.
    pub protocol: String,
    pub is_enabled: bool,
    /// If there are any, they run in place of the manager's own.
    pub filters: Vec<Filter>,
}

impl Upgrade {
    pub fn find<'u>(all: &'u [Self], protocol: &str) -> Option<&'u Self> {
        all.iter().find(|it| it.protocol == protocol)
    }
}
