//! What a line of Envoy's access log says of a request.

use std::{
    borrow::Cow,
    net::{IpAddr, SocketAddr},
};

use super::cause::Cause;
use crate::model::Micros;

/// `None` where the log has a field, and the request had no value for it.
pub(super) type Field<'l> = Option<Cow<'l, str>>;

#[derive(Default)]
pub(super) struct Access<'l> {
    pub time: Micros,
    pub method: Field<'l>,
    pub host: Field<'l>,
    pub path: Field<'l>,
    /// With names in lower case.
    pub headers: Vec<(Cow<'l, str>, Field<'l>)>,
    pub status: Field<'l>,
    /// In milliseconds.
    pub duration: Field<'l>,
    pub remote_address: Field<'l>,
    pub local_address: Field<'l>,
    pub route: Field<'l>,
    pub cluster: Field<'l>,
}

/// Envoy writes a dash for what a request lacks.
pub(super) fn field(text: Cow<'_, str>) -> Field<'_> {
    (text != "-").then_some(text)
}

impl Access<'_> {
    /// A connection's line has no path, nor has one for a request that Envoy could not parse.
    pub fn checked(self) -> Result<Self, Cause> {
        match self.path {
            Some(_) => Ok(self),
            None => Err("it has no path, so it is not of an HTTP request".into()),
        }
    }

    pub fn logs(&self, header: &str) -> bool {
        self.headers.iter().any(|(name, _)| name == header)
    }

    /// An address may come with a port, or without.
    pub fn remote_address(&self) -> Option<IpAddr> {
        let text = self.remote_address.as_deref()?;
        let with_port = text.parse::<SocketAddr>().map(|it| it.ip());
        with_port.or_else(|_| text.parse()).ok()
    }

    pub fn port(&self) -> Option<u16> {
        let address = self.local_address.as_deref()?.parse::<SocketAddr>();
        address.ok().map(|it| it.port())
    }

    pub fn status(&self) -> Option<u16> {
        self.status.as_deref()?.parse().ok()
    }

    pub fn duration(&self) -> Option<Micros> {
        let milliseconds: f64 = self.duration.as_deref()?.parse().ok()?;
        Some((milliseconds * 1_000.0) as Micros)
    }
}
