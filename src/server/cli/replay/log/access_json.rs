//! Reads a line of JSON with the field names of Istio or of Envoy Gateway.

use std::{borrow::Cow, fmt};

use serde::{
    Deserializer,
    de::{IgnoredAny, MapAccess, Visitor},
};

use super::{
    access::{Access, Field, field},
    cause::Cause,
    json::{self, Scalar},
};

enum Meaning {
    Time,
    /// As the client sent it, so it goes before the other.
    OriginalPath,
    Path,
    Method,
    Host,
    Status,
    Duration,
    RemoteAddress,
    LocalAddress,
    Route,
    Cluster,
    /// A header that Istio logs under another name.
    Header(&'static str),
    OwnHeader,
    Nothing,
}

fn meaning(name: &str) -> Meaning {
    match name {
        "start_time" => Meaning::Time,
        "x-envoy-origin-path" | "x-envoy-original-path" => Meaning::OriginalPath,
        "path" | ":path" => Meaning::Path,
        "method" | ":method" => Meaning::Method,
        "authority" | ":authority" | "host" => Meaning::Host,
        "response_code" => Meaning::Status,
        "duration" => Meaning::Duration,
        "downstream_remote_address" => Meaning::RemoteAddress,
        "downstream_local_address" => Meaning::LocalAddress,
        "route_name" => Meaning::Route,
        "upstream_cluster" => Meaning::Cluster,
        "x_forwarded_for" => Meaning::Header("x-forwarded-for"),
        "user_agent" => Meaning::Header("user-agent"),
        "request_id" => Meaning::Header("x-request-id"),
        "bytes_received"
        | "bytes_sent"
        | "connection_termination_details"
        | "protocol"
        | "requested_server_name"
        | "response_code_details"
        | "response_flags"
        | "upstream_host"
        | "upstream_local_address"
        | "upstream_service_time"
        | "upstream_transport_failure_reason"
        | "x-envoy-upstream-service-time" => Meaning::Nothing,
        _ => Meaning::OwnHeader,
    }
}

pub(super) fn read(line: &str) -> Result<Access<'_>, Cause> {
    let mut json = serde_json::Deserializer::from_str(line);
    let read = json.deserialize_map(LineVisitor);
    let read = read.and_then(|read| json.end().map(|()| read));
    let (time, access) = read.map_err(|error| json::syntax_cause(&error))?;
    let time = json::time(&time.ok_or("`start_time` is missing")?)?;
    Access { time, ..access }.checked()
}

struct LineVisitor;

impl<'l> Visitor<'l> for LineVisitor {
    /// The time, and the rest.
    type Value = (Field<'l>, Access<'l>);

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'l>>(self, mut fields: A) -> Result<Self::Value, A::Error> {
        let (mut time, mut original_path, mut access) = (None, None, Access::default());
        while let Some(Scalar(Some(name))) = fields.next_key()? {
            let meaning = meaning(&name);
            if matches!(meaning, Meaning::Nothing) {
                fields.next_value::<IgnoredAny>()?;
                continue;
            }
            let value = fields.next_value::<Scalar>()?.0.and_then(field);
            match meaning {
                Meaning::Time => time = value,
                Meaning::OriginalPath => original_path = value,
                Meaning::Path => access.path = value,
                Meaning::Method => access.method = value,
                Meaning::Host => access.host = value,
                Meaning::Status => access.status = value,
                Meaning::Duration => access.duration = value,
                Meaning::RemoteAddress => access.remote_address = value,
                Meaning::LocalAddress => access.local_address = value,
                Meaning::Route => access.route = value,
                Meaning::Cluster => access.cluster = value,
                Meaning::Header(name) => add_header(&mut access, name.into(), value),
                Meaning::OwnHeader => add_header(&mut access, lower_case(name), value),
                Meaning::Nothing => {}
            }
        }
        access.path = original_path.or(access.path);
        Ok((time, access))
    }
}

/// A log may have one header under two names.
fn add_header<'l>(access: &mut Access<'l>, name: Cow<'l, str>, value: Field<'l>) {
    const HAVE_TWO_NAMES: [&str; 3] = ["x-forwarded-for", "user-agent", "x-request-id"];
    if !(HAVE_TWO_NAMES.contains(&&*name) && access.logs(&name)) {
        access.headers.push((name, value));
    }
}

fn lower_case(name: Cow<'_, str>) -> Cow<'_, str> {
    match name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => name.to_ascii_lowercase().into(),
        false => name,
    }
}
