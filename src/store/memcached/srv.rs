//! Finds memcached servers by an SRV record.

use std::{net::SocketAddr, time::Duration};

use hickory_resolver::{
    TokioResolver,
    config::{NameServerConfig, ResolverConfig},
    net::{NetError, runtime::TokioRuntimeProvider},
    proto::rr::RData,
};

use crate::net::Address;

#[derive(Clone, Debug)]
pub(crate) struct SrvRecord {
    pub name: String,
    pub refresh: Option<Duration>,
    pub name_server: Option<SocketAddr>,
}

/// In the reference's order, since a key's server is chosen by position.
pub(super) async fn lookup(record: &SrvRecord) -> anyhow::Result<Vec<Address>> {
    // A new resolver each time has no cache, so a refresh sees the record as it is now.
    let resolver = resolver(record.name_server)?;
    let found = resolver.srv_lookup(record.name.as_str()).await?;
    let mut servers = Vec::new();
    for answer in found.answers() {
        if let RData::SRV(srv) = &answer.data {
            servers.push((srv.target.to_ascii(), srv.port));
        }
    }
    anyhow::ensure!(!servers.is_empty(), "the record names no server");
    servers.sort_by_cached_key(|(target, port)| format!("{target}:{port}"));
    let address = |(target, port): (String, u16)| Address::Tcp {
        host: target.trim_end_matches('.').into(),
        port,
    };
    Ok(servers.into_iter().map(address).collect())
}

fn resolver(name_server: Option<SocketAddr>) -> Result<TokioResolver, NetError> {
    let Some(address) = name_server else {
        return TokioResolver::builder_tokio()?.build();
    };
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    let config = ResolverConfig::from_parts(None, Vec::new(), vec![server]);
    TokioResolver::builder_with_config(config, TokioRuntimeProvider::default()).build()
}
