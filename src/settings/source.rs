//! The variables that say where rules come from.

use std::path::{Path, PathBuf};

use super::{env::Env, store};
use crate::{
    net::Address,
    rules::{LoadOptions, MAX_FILE_BYTES},
    secret::redact_url,
    source::{Backoff, HttpOptions, Location, Origin, XdsOptions},
    tls::ClientTlsOptions,
};

pub(crate) struct RuleSettings {
    pub origin: Origin,
    pub load: LoadOptions,
    pub start_without_rules: bool,
    pub healthy_needs_a_domain: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    File,
    Xds,
    Http,
}

pub(super) fn load_options(env: &mut Env) -> LoadOptions {
    LoadOptions {
        merge_domains: env.flag("MERGE_DOMAIN_CONFIG", false),
        simple_counts_only: store::kind(env) == store::Kind::Memcached,
    }
}

pub(super) fn read(env: &mut Env, config: Option<&Path>) -> Option<RuleSettings> {
    let from_variables = env.when(config.is_none(), "--config names the rules", |env| {
        let kind = env.choice(
            "CONFIG_TYPE",
            [
                ("FILE", Kind::File),
                ("GRPC_XDS_SOTW", Kind::Xds),
                ("HTTP", Kind::Http),
            ],
        );
        let files = env
            .when(kind == Kind::File, "CONFIG_TYPE is not FILE", files)
            .map(Origin::Files);
        let xds = env
            .when(kind == Kind::Xds, "CONFIG_TYPE is not GRPC_XDS_SOTW", xds)
            .flatten()
            .map(Origin::Xds);
        let http = env
            .when(kind == Kind::Http, "CONFIG_TYPE is not HTTP", http)
            .flatten()
            .map(Origin::Http);
        files.or(xds).or(http)
    });
    let load = load_options(env);
    let start_without_rules = env.flag("FORCE_START_WITHOUT_INITIAL_CONFIG", false);
    let healthy_needs_a_domain = env.flag("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", false);
    let origin = config
        .map(|path| Origin::Files(Location::given(path)))
        .or(from_variables.flatten())?;
    Some(RuleSettings {
        origin,
        load,
        start_without_rules,
        healthy_needs_a_domain,
    })
}

fn files(env: &mut Env) -> Location {
    let root = PathBuf::from(env.text("RUNTIME_ROOT", "/srv/runtime_data/current"));
    let below = [
        env.text("RUNTIME_SUBDIRECTORY", ""),
        env.text("RUNTIME_APPDIRECTORY", "config"),
    ];
    Location {
        // Go joins a part that starts with a slash like any other.
        path: below
            .iter()
            .fold(root.clone(), |path, part| {
                path.join(part.trim_start_matches('/'))
            })
            .components()
            .collect(),
        watched_root: env.flag("RUNTIME_WATCH_ROOT", true).then_some(root),
        skip_dot_files: env.flag("RUNTIME_IGNOREDOTFILES", false),
    }
}

fn xds(env: &mut Env) -> Option<XdsOptions> {
    let address = |text: &str| {
        Address::unix(text).or_else(|| {
            Address::tcp(
                text.rsplit_once("//")
                    .map_or(text, |(_, rest)| rest.trim_matches('/')),
            )
        })
    };
    let address = env.parsed(
        "CONFIG_GRPC_XDS_SERVER_URL",
        "localhost:18000",
        "host:port",
        address,
    );
    let uses_tls = env.flag("CONFIG_GRPC_XDS_SERVER_USE_TLS", false);
    let tls = env.when(uses_tls, "CONFIG_GRPC_XDS_SERVER_USE_TLS is off", |env| {
        let options = ClientTlsOptions {
            ca: env.tls_file("CONFIG_GRPC_XDS_SERVER_TLS_CACERT"),
            identity: env.identity(
                "CONFIG_GRPC_XDS_CLIENT_TLS_CERT",
                "CONFIG_GRPC_XDS_CLIENT_TLS_KEY",
            ),
            server_name: env.server_name("CONFIG_GRPC_XDS_SERVER_TLS_SAN"),
            skip_name_check: false,
            http2: true,
        };
        env.client_tls(&options)
    });
    let backoff = Backoff {
        until_connected: env
            .positive_duration("CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL", "3s"),
        first: env.positive_duration("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", "10s"),
        longest: env.positive_duration("XDS_CLIENT_BACKOFF_MAX_INTERVAL", "60s"),
        spread: {
            let has_jitter = env.flag("XDS_CLIENT_BACKOFF_JITTER", true);
            env.when(has_jitter, "XDS_CLIENT_BACKOFF_JITTER is off", |env| {
                env.number("XDS_CLIENT_BACKOFF_RANDOM_FACTOR", 0.5, 0.0..=1_000.0)
            })
            .unwrap_or(0.0)
        },
    };
    let max_bytes = env.number(
        "XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES",
        MAX_FILE_BYTES,
        0..=usize::MAX,
    );
    let (node_id, node_metadata) = (
        env.text("CONFIG_GRPC_XDS_NODE_ID", "default"),
        env.pairs("CONFIG_GRPC_XDS_NODE_METADATA", '='),
    );
    let headers = env.headers("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS");
    Some(XdsOptions {
        address: address?,
        tls: tls.flatten(),
        node_id,
        node_metadata,
        headers,
        backoff,
        max_bytes: if max_bytes == 0 {
            MAX_FILE_BYTES
        } else {
            max_bytes
        },
    })
}

fn http(env: &mut Env) -> Option<HttpOptions> {
    let text = env.text("CONFIG_HTTP_URL", "");
    let url = text
        .parse::<reqwest::Url>()
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    if url.is_none() {
        env.reject(
            "CONFIG_HTTP_URL",
            &redact_url(&text),
            "an http:// or https:// URL",
        );
    }
    let is_https = url.as_ref().is_some_and(|url| url.scheme() == "https");
    let files = env.when(is_https, "CONFIG_HTTP_URL is not https", |env| {
        env.tls_files("CONFIG_HTTP_TLS")
    });
    let (interval, timeout) = (
        env.positive_duration("CONFIG_HTTP_INTERVAL", "30s"),
        env.positive_duration("CONFIG_HTTP_TIMEOUT", "10s"),
    );
    let (headers, max_bytes) = (
        env.headers("CONFIG_HTTP_HEADERS"),
        env.number("CONFIG_HTTP_MAX_BYTES", MAX_FILE_BYTES, 1..=MAX_FILE_BYTES),
    );
    Some(HttpOptions {
        tls: env.client_tls(&files.unwrap_or_default())?,
        url: url?,
        interval,
        timeout,
        headers,
        max_bytes,
    })
}
