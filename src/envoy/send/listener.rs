//! Finds the filter chains that a request is most likely for.
//!
//! A URL's port is often a load balancer's, and not the listener's. So it is only a preference.

use crate::envoy::{
    config::{Chain, Config, Proxy, split_port},
    request::HttpRequest,
};

/// The greater is the more likely. The fields are in their order of weight.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    is_named: bool,
    has_port: bool,
    server_name: NameFit,
    host: NameFit,
    has_limiter: bool,
    has_scheme: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NameFit {
    Other,
    Any,
    Wildcard,
    Exact,
}

pub(super) fn candidates<'c>(
    config: &'c Config,
    request: &HttpRequest,
) -> Vec<(&'c Proxy, &'c Chain)> {
    let (mut best, mut found) = (None, Vec::new());
    let upgrade = request.upgrade();
    for proxy in &config.proxies {
        let can_limit = |it: &&Chain| it.manager.is_some() || !it.connection_limiters.is_empty();
        let serves = |it: &&Chain| {
            it.manager
                .as_ref()
                .is_none_or(|it| it.serves(upgrade.as_deref()))
        };
        for chain in proxy.chains.iter().filter(can_limit).filter(serves) {
            let fit = Some(fit(proxy, chain, request));
            if fit > best {
                best = fit;
                found.clear();
            }
            if fit == best {
                found.push((proxy, chain));
            }
        }
    }
    found
}

fn fit(proxy: &Proxy, chain: &Chain, request: &HttpRequest) -> Fit {
    let name = split_port(&request.host).0;
    let manager = chain.manager.as_ref();
    let table = manager
        .filter(|it| !it.is_thrift)
        .map(|it| &proxy.tables[it.table]);
    // Whether the port counts is for the manager to say, later.
    let host = table.and_then(|it| {
        it.host_for(name)
            .filter(|it| it.domains != ["*"])
            .or(it.host_for(&request.host))
    });
    let server_name = match &chain.server_names[..] {
        [] => NameFit::Any,
        names => name_fit(names, name),
    };
    Fit {
        is_named: request.via.iter().any(|name| chain.is_named(name)),
        has_port: chain.port.is_some() && chain.port == request.port,
        server_name,
        host: host.map_or(NameFit::Other, |it| {
            name_fit(&it.domains, name).max(NameFit::Any)
        }),
        has_limiter: !chain.connection_limiters.is_empty()
            || manager.is_some_and(|it| it.limiters().next().is_some()),
        has_scheme: request.uses_tls == Some(chain.has_tls),
    }
}

fn name_fit(patterns: &[String], name: &str) -> NameFit {
    let fit = |pattern: &String| match split_port(pattern).0.split_once('*') {
        None if split_port(pattern).0.eq_ignore_ascii_case(name) => NameFit::Exact,
        Some(("", "")) => NameFit::Any,
        Some((start, end)) if name.starts_with(start) && name.ends_with(end) => NameFit::Wildcard,
        _ => NameFit::Other,
    };
    patterns.iter().map(fit).max().unwrap_or(NameFit::Other)
}
