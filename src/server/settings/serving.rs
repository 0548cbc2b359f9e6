//! The variables for listeners, load and shutdown.

use std::{sync::Arc, time::Duration};

use super::{env::Env, replies};
use crate::{
    model::secret::Secret,
    net::{Address, tls::ServerTls},
    server::api::{GrpcOptions, ReplyOptions, debug::Tokens},
};

pub(crate) struct ServingSettings {
    pub http: Address,
    pub grpc: Address,
    pub debug: Address,
    pub grpc_options: GrpcOptions,
    pub replies: ReplyOptions,
    pub tokens: Tokens,
    /// `None` for the host's name and the debug port.
    pub replica_name: Option<String>,
    pub shares_summary: bool,
    /// Whether a replica with no admin token looks for exceptions.
    pub follows_exceptions: bool,
    /// `None` for one on each core.
    pub workers: Option<usize>,
    pub max_in_flight: usize,
    pub max_connections: usize,
    pub shutdown_delay: Duration,
    pub shutdown_timeout: Duration,
}

fn address(env: &mut Env, host_name: &str, port_name: &str, default_port: u16) -> Address {
    let host =
        |text: &str| Address::tcp(&format!("{text}:0")).map(|address| address.host().to_owned());
    let host = env
        .parsed(host_name, "0.0.0.0", "an IP address or a host name", host)
        .unwrap_or_default();
    Address::Tcp {
        host,
        port: env.number(port_name, default_port, 0..=u16::MAX),
    }
}

pub(crate) fn http_address(env: &mut Env) -> Address {
    address(env, "HOST", "PORT", 8080)
}

pub(crate) fn grpc_address(env: &mut Env) -> Address {
    let socket = env.optional("GRPC_UDS");
    let tcp = env.when(socket.is_none(), "GRPC_UDS is used instead", |env| {
        address(env, "GRPC_HOST", "GRPC_PORT", 8081)
    });
    tcp.unwrap_or_else(|| Address::Unix(socket.unwrap_or_default().into()))
}

pub(crate) fn debug_address(env: &mut Env) -> Address {
    address(env, "DEBUG_HOST", "DEBUG_PORT", 6070)
}

pub(crate) fn tokens(env: &mut Env) -> Tokens {
    Tokens {
        admin: token(env, "ADMIN_TOKEN"),
        read: token(env, "ADMIN_READ_TOKEN"),
    }
}

fn token(env: &mut Env, name: &str) -> Option<Secret> {
    let path = env.optional(&format!("{name}_FILE"));
    let inline = env.when(
        path.is_none(),
        &format!("{name}_FILE is used instead"),
        |env| env.optional(name),
    );
    let Some(path) = path else {
        return inline?.map(Secret::new);
    };
    let problem = match Secret::read(path.as_ref()) {
        Ok(token) if !token.expose().is_empty() => return Some(token),
        Ok(_) => "is empty".into(),
        Err(error) => format!("cannot be read: {error}"),
    };
    env.mistake(format!("{name}_FILE={path:?} {problem}"));
    None
}

pub(super) fn read(env: &mut Env) -> ServingSettings {
    let grpc = grpc_address(env);
    let tokens = tokens(env);
    if tokens.are_equal() {
        env.mistake(
            "ADMIN_READ_TOKEN is the same as ADMIN_TOKEN, so its holders could change anything",
        );
    }
    let uses_tls = env.flag("GRPC_SERVER_USE_TLS", false);
    env.ignore(
        &["GRPC_SERVER_TLS_CA_CERT"],
        "the reference ignores it too; GRPC_CLIENT_TLS_CACERT demands client certificates",
    );
    ServingSettings {
        http: http_address(env),
        grpc,
        debug: debug_address(env),
        grpc_options: GrpcOptions {
            tls: env
                .when(uses_tls, "GRPC_SERVER_USE_TLS is off", tls)
                .flatten(),
            max_age: env.optional_duration("GRPC_MAX_CONNECTION_AGE", "24h"),
            max_age_grace: env.optional_duration("GRPC_MAX_CONNECTION_AGE_GRACE", "1h"),
        },
        replies: replies::read(env),
        follows_exceptions: env
            .when(
                !tokens.has_any(),
                "a replica with an admin token always does",
                |env| env.flag("FOLLOW_EXCEPTIONS", true),
            )
            .unwrap_or(true),
        replica_name: env.optional("REPLICA_NAME"),
        shares_summary: env
            .when(
                tokens.has_any(),
                "only a replica with an admin token leaves a summary",
                |env| env.flag("SHARE_SUMMARY", true),
            )
            .unwrap_or(false),
        tokens,
        workers: env.parsed("WORKER_THREADS", "", "a number from 1 to 1024", |text| {
            text.parse()
                .ok()
                .filter(|count| (1..=1_024).contains(count))
        }),
        max_in_flight: env.number("MAX_IN_FLIGHT", 10_000, 1..=10_000_000),
        max_connections: env.number("MAX_CONNECTIONS", 10_000, 1..=10_000_000),
        shutdown_delay: env.duration("SHUTDOWN_DELAY", "0"),
        shutdown_timeout: env.duration("SHUTDOWN_TIMEOUT", "10s"),
    }
}

fn tls(env: &mut Env) -> Option<Arc<ServerTls>> {
    let key_pair = env.key_pair("GRPC_SERVER_TLS_CERT", "GRPC_SERVER_TLS_KEY");
    if key_pair.is_none() {
        env.mistake(
            "GRPC_SERVER_USE_TLS=true needs both GRPC_SERVER_TLS_CERT and GRPC_SERVER_TLS_KEY",
        );
    }
    let client_ca = env.tls_file("GRPC_CLIENT_TLS_CACERT");
    let client_name = env.when(
        client_ca.is_some(),
        "without GRPC_CLIENT_TLS_CACERT, clients show no certificate",
        |env| env.optional("GRPC_CLIENT_TLS_SAN"),
    );
    let key_pair = key_pair.filter(|_| env.is_active())?;
    env.accept(ServerTls::new(&key_pair, client_ca.as_ref(), client_name.flatten()).map(Arc::new))
}
