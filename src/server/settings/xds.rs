//! The variables for rules from an xDS management server.

use std::{sync::Arc, time::Duration};

use super::{env::Env, go_runtime};
use crate::{
    net::{
        Address,
        target::GrpcTarget,
        tls::{ClientTls, ClientTlsOptions},
    },
    rules::MAX_FILE_BYTES,
    server::source::{Backoff, XdsOptions},
};

/// What a pause of 0 stands for, as in the reference.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// The same, for the longest pause.
const FALLBACK_LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) fn read(env: &mut Env) -> Option<XdsOptions> {
    let address = address(env);
    let tls = env.if_on("CONFIG_GRPC_XDS_SERVER_USE_TLS", tls);
    let node_id = env.text("CONFIG_GRPC_XDS_NODE_ID", "default");
    let node_metadata = env.leniently(|env| env.pairs("CONFIG_GRPC_XDS_NODE_METADATA", '='));
    let headers = env.headers("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS");
    let backoff = backoff(env);
    let max_bytes = match env.number(
        "XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES",
        MAX_FILE_BYTES,
        0..=usize::MAX,
    ) {
        0 => MAX_FILE_BYTES,
        stated => stated,
    };
    // By default, gRPC servers hang up on a client that pings more often.
    let keepalive = env.positive_duration("XDS_CLIENT_KEEPALIVE_INTERVAL", "5m");
    go_runtime::ignore_proxies(env);
    Some(XdsOptions {
        address: address?,
        tls: tls.flatten(),
        node_id,
        node_metadata,
        headers,
        backoff,
        max_bytes,
        keepalive,
    })
}

fn address(env: &mut Env) -> Option<Address> {
    let name = "CONFIG_GRPC_XDS_SERVER_URL";
    let accepted = "host:port, dns:///host:port or unix:PATH";
    let target = env.parsed(name, "localhost:18000", accepted, GrpcTarget::parse)?;
    if target.has_name_server {
        env.note(format!(
            "the name server in {name} has no effect: the system's is asked"
        ));
    }
    Some(target.address)
}

fn tls(env: &mut Env) -> Option<Arc<ClientTls>> {
    let options = ClientTlsOptions {
        ca: env.tls_file("CONFIG_GRPC_XDS_SERVER_TLS_CACERT"),
        key_pair: env.key_pair(
            "CONFIG_GRPC_XDS_CLIENT_TLS_CERT",
            "CONFIG_GRPC_XDS_CLIENT_TLS_KEY",
        ),
        server_name: env.server_name("CONFIG_GRPC_XDS_SERVER_TLS_SAN"),
        skip_name_check: false,
        http2: true,
    };
    env.client_tls(&options)
}

fn backoff(env: &mut Env) -> Backoff {
    let retry = env.optional_duration("CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL", "3s");
    let first = env.optional_duration("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", "10s");
    let longest = env.optional_duration("XDS_CLIENT_BACKOFF_MAX_INTERVAL", "60s");
    let has_jitter = env.flag("XDS_CLIENT_BACKOFF_JITTER", true);
    let spread = env.when(has_jitter, "XDS_CLIENT_BACKOFF_JITTER is off", |env| {
        env.number("XDS_CLIENT_BACKOFF_RANDOM_FACTOR", 0.5, 0.0..=1_000.0)
    });
    Backoff {
        until_connected: retry.unwrap_or(SHORTEST_PAUSE),
        first: first.unwrap_or(SHORTEST_PAUSE),
        longest: longest.unwrap_or(FALLBACK_LONGEST_PAUSE),
        spread: spread.unwrap_or(0.0),
    }
}
