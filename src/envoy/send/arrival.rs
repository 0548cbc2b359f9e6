//! What a connection manager makes of a request before any filter sees it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{edit, path};
use crate::envoy::{
    config::{AddressDetector, Arrival, Chain, Proxy, RouteTable, Underscores, split_port},
    request::HttpRequest,
    seen::{Headers, Known, Seen, Unknown},
};

const FORWARDED_FOR: &str = "x-forwarded-for";
const FORWARDED_PROTO: &str = "x-forwarded-proto";
const REQUEST_ID: &str = "x-request-id";
const HOP_BY_HOP: [&str; 3] = ["keep-alive", "proxy-connection", "transfer-encoding"];
/// What `connection` may name with no effect on a header.
const CONNECTION_OPTIONS: [&str; 4] = ["close", "keep-alive", "http2-settings", "upgrade"];

const DROPPED_AT_THE_EDGE: [&str; 5] = [
    "x-envoy-decorator-operation",
    "x-envoy-downstream-service-cluster",
    "x-envoy-downstream-service-node",
    "x-envoy-original-host",
    "x-envoy-original-path",
];

/// Why a request gets no further.
pub(super) enum Halt {
    Answered(&'static str),
    Unknown(Unknown),
}

impl From<Unknown> for Halt {
    fn from(unknown: Unknown) -> Self {
        Self::Unknown(unknown)
    }
}

/// The headers that `connection` names end at Envoy, unless the request is an upgrade.
pub(super) fn drop_connection_headers(
    request: &HttpRequest,
    headers: &mut Headers,
) -> Result<(), Halt> {
    if request.upgrade().is_some() {
        return Ok(());
    }
    for name in request.tokens("connection") {
        if name.starts_with(':')
            || [FORWARDED_FOR, FORWARDED_PROTO, "x-forwarded-host"].contains(&&*name)
        {
            return Err(Halt::Answered(
                "Envoy refuses a `connection` that names such a header",
            ));
        }
        if !CONNECTION_OPTIONS.contains(&&*name) {
            headers.remove(&name);
        }
    }
    headers.remove_if(|name| matches!(name, "connection" | "upgrade"));
    Ok(())
}

pub(super) fn arrive(
    proxy: &Proxy,
    arrival: &Arrival,
    chain: &Chain,
    table: &RouteTable,
    seen: &mut Seen,
) -> Result<(), Halt> {
    let has_underscore = |name: &str| name.contains('_');
    match arrival.underscores {
        // A log's own fields may have such names.
        _ if seen.is_logged => {}
        Underscores::Allow => {}
        Underscores::Drop => seen.headers.remove_if(has_underscore),
        Underscores::Reject if seen.headers.names().any(has_underscore) => {
            return Err(Halt::Answered(
                "Envoy refuses a header with an underscore in its name",
            ));
        }
        Underscores::Reject => {}
    }
    let path = path::clean(proxy, arrival, seen.headers.path()?).map_err(Halt::Answered)?;
    seen.headers.set(":path", Ok(path));
    let host = clean_host(
        arrival,
        chain,
        seen.headers.first(":authority")?.unwrap_or_default(),
    );
    seen.headers.set(":authority", Ok(host));
    edit::edit_request(&arrival.early_edits, seen);

    seen.headers
        .remove_if(|name| HOP_BY_HOP.contains(&name) || name == "x-envoy-internal");
    let (client, is_trusted) = match seen.is_logged {
        true => find_logged_client(arrival, seen)?,
        false => find_client(arrival, seen)?,
    };
    seen.client = client.unwrap_or(seen.peer);
    seen.is_internal =
        is_trusted && client.is_some_and(|it| is_within(&arrival.internal_ranges, it));
    set_own_headers(arrival, chain, table, seen);
    Ok(())
}

fn clean_host(arrival: &Arrival, chain: &Chain, authority: &str) -> String {
    let (mut name, port) = split_port(authority);
    if arrival.strip_trailing_dot {
        name = name.strip_suffix('.').unwrap_or(name);
    }
    let strips_port = arrival.strip_any_port || (arrival.strip_matching_port && port == chain.port);
    match port {
        Some(port) if !strips_port => format!("{name}:{port}"),
        _ => name.into(),
    }
}

fn is_within(ranges: &[IpNet], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.contains(&address))
}

/// The nearest first. `None` stands for one that is no address.
fn forwarded(seen: &Seen) -> Known<Vec<Option<IpAddr>>> {
    let header = seen.headers.first(FORWARDED_FOR)?;
    let addresses = header.into_iter().flat_map(|it| it.rsplit(','));
    Ok(addresses.map(|it| it.trim().parse().ok()).collect())
}

fn append_peer(seen: &mut Seen) {
    let peer = match seen.peer == Ipv4Addr::LOCALHOST || seen.peer == Ipv6Addr::LOCALHOST {
        true => Err(Unknown(
            "for a peer on loopback, `x-forwarded-for` gets Envoy's own address; give another"
                .into(),
        )),
        false => Ok(seen.peer.to_string()),
    };
    seen.headers.append(FORWARDED_FOR, peer);
}

/// The client's address, if one is found, and whether it may count as internal.
fn find_client(arrival: &Arrival, seen: &mut Seen) -> Result<(Option<IpAddr>, bool), Halt> {
    if arrival.use_remote_address {
        let hops = forwarded(seen)?;
        let trusted = arrival
            .trusted_hops
            .checked_sub(1)
            .and_then(|index| *hops.get(index)?);
        if !arrival.skip_xff_append {
            append_peer(seen);
        }
        return Ok((trusted.or(Some(seen.peer)), hops.is_empty()));
    }
    let by_default = [AddressDetector::ForwardedFor {
        trusted_hops: arrival.trusted_hops,
        trusted_ranges: Vec::new(),
        skip_append: true,
    }];
    let detectors = if arrival.detectors.is_empty() {
        &by_default[..]
    } else {
        &arrival.detectors
    };
    for detector in detectors {
        if let found @ (Some(_), _) = detect(detector, seen)? {
            return Ok(found);
        }
    }
    Ok((None, false))
}

/// A log has `x-forwarded-for` as Envoy has left it, and the address that Envoy took for the
/// client's. One that is not in the header is the peer's.
fn find_logged_client(arrival: &Arrival, seen: &mut Seen) -> Result<(Option<IpAddr>, bool), Halt> {
    let header = seen.headers.first(FORWARDED_FOR)?.map(String::from);
    let hops = forwarded(seen)?;
    let named = Some(seen.peer).filter(|it| hops.contains(&Some(*it)));
    if (named.is_some() || seen.peer.is_unspecified())
        && appends_peer(arrival)
        && let (Some(header), Some(Some(peer))) = (&header, hops.first())
    {
        seen.peer = *peer;
        seen.headers.remove(FORWARDED_FOR);
        if let Some((before, _)) = header.rsplit_once(',') {
            seen.headers.set(FORWARDED_FOR, Ok(before.into()));
        }
    }
    // It fails if the header that named the client is not in the log.
    let (client, is_trusted) = find_client(arrival, seen).unwrap_or_default();
    seen.headers.remove(FORWARDED_FOR);
    if let Some(header) = header {
        seen.headers.set(FORWARDED_FOR, Ok(header));
    }
    Ok((named.or(client), is_trusted))
}

fn appends_peer(arrival: &Arrival) -> bool {
    match arrival.detectors.first() {
        _ if arrival.use_remote_address => !arrival.skip_xff_append,
        Some(AddressDetector::ForwardedFor { skip_append, .. }) => !skip_append,
        _ => false,
    }
}

fn detect(detector: &AddressDetector, seen: &mut Seen) -> Result<(Option<IpAddr>, bool), Halt> {
    match detector {
        AddressDetector::ForwardedFor {
            trusted_hops,
            trusted_ranges,
            skip_append,
        } => {
            let hops = forwarded(seen)?;
            let is_trusted = |address| is_within(trusted_ranges, address);
            // A stranger that a log does not name is the last of its hops.
            let is_named = seen.known(seen.peer).is_ok();
            let is_stranger = !trusted_ranges.is_empty() && is_named && !is_trusted(seen.peer);
            if is_stranger || !skip_append {
                append_peer(seen);
            }
            let client = match trusted_ranges[..] {
                _ if is_stranger => None,
                [] => hops.get(*trusted_hops),
                _ => hops
                    .iter()
                    .find(|it| !it.is_some_and(is_trusted))
                    .or(hops.last()),
            };
            Ok((client.copied().flatten(), hops.len() == 1))
        }
        AddressDetector::Header {
            name,
            is_trusted,
            rejects,
        } => match seen.headers.first(name)?.and_then(|it| it.parse().ok()) {
            None if *rejects => Err(Halt::Answered(
                "Envoy refuses a request with no client's address",
            )),
            client => Ok((client, *is_trusted)),
        },
        AddressDetector::Other => {
            Err(Unknown("an extension finds the client's address".into()).into())
        }
    }
}

fn set_own_headers(arrival: &Arrival, chain: &Chain, table: &RouteTable, seen: &mut Seen) {
    let is_edge = arrival.use_remote_address && !seen.is_internal;
    let trusts_no_proxy = arrival.use_remote_address && arrival.trusted_hops == 0;
    let client = seen.known(seen.client);
    let headers = &mut seen.headers;
    if trusts_no_proxy || !headers.has(FORWARDED_PROTO) {
        headers.set(
            FORWARDED_PROTO,
            Ok(if chain.has_tls { "https" } else { "http" }.into()),
        );
    }
    let is_https = headers.first(FORWARDED_PROTO) == Ok(Some("https"));
    headers.set(
        ":scheme",
        Ok(if is_https { "https" } else { "http" }.into()),
    );
    if seen.is_internal {
        headers.set("x-envoy-internal", Ok("true".into()));
    } else {
        let internal_only = &table.internal_only_headers;
        headers.remove_if(|name| internal_only.iter().any(|it| it.eq_ignore_ascii_case(name)));
    }
    if is_edge {
        headers.remove_if(|name| DROPPED_AT_THE_EDGE.contains(&name));
        headers.set("x-envoy-external-address", client.map(|it| it.to_string()));
    }
    if !arrival.forwards_certificates {
        headers.remove("x-forwarded-client-cert");
    }
    if let Some(port) = chain.port.filter(|_| arrival.appends_port)
        && (trusts_no_proxy || !headers.has("x-forwarded-port"))
    {
        headers.set("x-forwarded-port", Ok(port.to_string()));
    }
    let keeps_own = headers.has(REQUEST_ID) && (!is_edge || arrival.preserves_request_id);
    if arrival.generates_request_id && !keeps_own {
        headers.set(REQUEST_ID, Ok(seen.unique_id.into()));
    }
}
