//! Finds the route, and the cluster, that a request takes.

use super::{
    arrival::{Halt, arrive, drop_connection_headers},
    stream::Stream,
};
use crate::envoy::{
    config::{
        Cluster, METHOD_NAME, Manager, Route, RouteTable, Shown, TlsRedirect, Upgrade, Version,
        VirtualHost, Way,
    },
    expression::Condition,
    seen::{Known, Unknown, without_query},
};

/// More ways than this are of no use to anyone who reads them.
pub(super) const MOST_STREAMS: usize = 16;

const VALUES_APART: &str = "envoy.reloadable_features.match_headers_individually";
const PARAMETERS_PER_SEGMENT: &str = "envoy.reloadable_features.strip_path_parameters_per_segment";

/// Adds a stream for each way that this one may take.
pub(super) fn route<'a>(mut stream: Stream<'a>, streams: &mut Vec<Stream<'a>>) {
    let Some(manager) = &stream.chain.manager else {
        return streams.push(stream);
    };
    let table = &stream.proxy.tables[manager.table];
    let host = match find_host(manager, table, &mut stream) {
        Ok(host) => host,
        Err(halt) => return streams.push(stream.halted(halt)),
    };
    if table.ignores_path_parameters {
        stream.seen.bare_path = Some(without_path_parameters(&stream));
    }
    for route in &host.routes {
        stream.note_absent_for_route(route);
        let takes = takes(&stream, route);
        let way = (table, host, route);
        match takes {
            Ok(false) => {}
            Ok(true) => return add_ways(stream, way, streams),
            Err(_) if streams.len() >= MOST_STREAMS && stream.request.via.is_empty() => {}
            Err(doubt) => {
                let mut possible = stream.clone();
                possible.doubt = Some(doubt);
                add_ways(possible, way, streams);
            }
        }
    }
    streams.push(stream.halted(Halt::Answered("no route matches, so Envoy answers 404")));
}

fn find_host<'a>(
    manager: &Manager,
    table: &'a RouteTable,
    stream: &mut Stream,
) -> Result<&'a VirtualHost, Halt> {
    let seen = &mut stream.seen;
    seen.matches_values_apart = stream.proxy.has_change(VALUES_APART);
    seen.spares_other_starts = stream.proxy.assumed_version() >= Version::SPARES_OTHER_STARTS;
    if manager.is_thrift {
        let method = seen.headers.path()?.trim_start_matches('/').to_owned();
        seen.headers.remove_if(|name| name.starts_with(':'));
        seen.headers.set(METHOD_NAME, Ok(method));
    } else {
        drop_connection_headers(stream.request, &mut seen.headers)?;
        arrive(stream.proxy, &manager.arrival, stream.chain, table, seen)?;
    }
    if table.shown == Shown::Nothing && manager.limiters().next().is_some() {
        return Err(
            Unknown("the files do not show this listener's routes; give a dump".into()).into(),
        );
    }
    let name = seen
        .headers
        .first(table.host_header.as_deref().unwrap_or(":authority"))?;
    let host = table.host_for(name.unwrap_or_default());
    let host = host.ok_or(Halt::Answered(
        "no virtual host has this host and port, so Envoy answers 404",
    ))?;
    let needs_tls = match host.redirects_to_tls {
        TlsRedirect::None => false,
        TlsRedirect::External => !seen.is_internal,
        TlsRedirect::All => true,
    };
    if needs_tls && seen.headers.first(":scheme")? != Some("https") {
        return Err(Halt::Answered("the virtual host redirects to HTTPS"));
    }
    Ok(host)
}

fn without_path_parameters(stream: &Stream) -> Known<String> {
    let segments = if stream.proxy.has_change(PARAMETERS_PER_SEGMENT) {
        usize::MAX
    } else {
        1
    };
    let segments = without_query(stream.seen.headers.path()?).splitn(segments, '/');
    let bare = segments.map(|it| it.split_once(';').map_or(it, |(bare, _)| bare));
    Ok(Vec::from_iter(bare).join("/"))
}

fn takes(stream: &Stream, route: &Route) -> Known<bool> {
    let share = route
        .share
        .as_ref()
        .map_or(1.0, |it| stream.proxy.share(it));
    if share == 0.0 || !Condition::all_hold(&route.conditions, &stream.seen)? {
        return Ok(false);
    }
    if share < 1.0 {
        return Err(Unknown(format!(
            "it takes {}% of such requests",
            share * 100.0
        )));
    }
    Ok(true)
}

fn add_ways<'a>(
    stream: Stream<'a>,
    (table, host, route): (&'a RouteTable, &'a VirtualHost, &'a Route),
    streams: &mut Vec<Stream<'a>>,
) {
    let has_weight = |way: &Way| way.target.is_none_or(|it| !it.has_no_weight);
    let ways = Vec::from_iter(Way::all(table, host, route).filter(has_weight));
    let copies = std::iter::repeat_n(stream, ways.len());
    for (way, mut stream) in ways.into_iter().zip(copies) {
        stream.way = Some(way);
        match way.target.map(|it| cluster(&stream, &it.cluster)) {
            Some(Ok(Some(name))) => stream.cluster = Ok(name),
            Some(Err(unknown)) => stream.cluster = Err(unknown),
            Some(Ok(None)) => stream.halt = Some("the route's `cluster_header` names no cluster"),
            None => stream.halt = Some("the route has no cluster, as Envoy answers by itself"),
        }
        if refuses_upgrade(&stream, way) {
            stream.halt = Some("`upgrade_configs` do not allow this upgrade, so Envoy answers 403");
        }
        streams.push(stream);
    }
}

fn refuses_upgrade(stream: &Stream, way: Way) -> bool {
    let (Some(protocol), Some(manager)) = (stream.request.upgrade(), &stream.chain.manager) else {
        return false;
    };
    let stated = Upgrade::find(&way.route.upgrades, &protocol)
        .or_else(|| Upgrade::find(&manager.upgrades, &protocol));
    // Istio's own configuration allows WebSocket, and the files do not show it.
    way.table.shown == Shown::Whole && !stated.is_some_and(|it| it.is_enabled)
}

fn cluster(stream: &Stream, cluster: &Cluster) -> Known<Option<String>> {
    match cluster {
        Cluster::Named(name) => Ok(Some(name.clone())),
        Cluster::FromHeader(header) => {
            let exists = |name: &&str| !name.is_empty() && !stream.proxy.lacks_cluster(name);
            Ok(stream
                .seen
                .headers
                .first(header)?
                .filter(exists)
                .map(Into::into))
        }
        Cluster::Unknown => Err(Unknown("the files do not show the route's cluster".into())),
    }
}
