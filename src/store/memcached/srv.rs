//! Finds memcached servers by an SRV record.

use std::net::SocketAddr;

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::RData,
};

use crate::net::Address;

/// In the reference's order, since a key's server is chosen by position.
pub(super) async fn lookup(
    name: &str,
    name_server: Option<SocketAddr>,
) -> Result<Vec<Address>, String> {
    // A new resolver each time has no cache, so a refresh sees the record as it is now.
    let builder = match name_server {
        None => TokioResolver::builder_tokio().map_err(|error| error.to_string())?,
        Some(address) => {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server
                .connections
                .iter_mut()
                .for_each(|connection| connection.port = address.port());
            TokioResolver::builder_with_config(
                ResolverConfig::from_parts(None, Vec::new(), vec![server]),
                TokioRuntimeProvider::default(),
            )
        }
    };
    let found = builder
        .build()
        .map_err(|error| error.to_string())?
        .srv_lookup(name)
        .await
        .map_err(|error| error.to_string())?;
    let records = found.answers().iter().filter_map(|record| {
        if let RData::SRV(srv) = &record.data {
            Some(srv)
        } else {
            None
        }
    });
    let mut servers: Vec<_> = records
        .map(|srv| (srv.target.to_ascii(), srv.port))
        .collect();
    servers.sort_by_cached_key(|(target, port)| format!("{target}:{port}"));
    if servers.is_empty() {
        return Err("the record names no server".into());
    }
    Ok(servers
        .into_iter()
        .map(|(target, port)| Address::Tcp {
            host: target.trim_end_matches('.').into(),
            port,
        })
        .collect())
}
