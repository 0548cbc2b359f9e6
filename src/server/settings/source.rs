//! The variables that say where rules come from.

use std::path::{Path, PathBuf};

use super::{env::Env, store, xds};
use crate::{
    model::secret::redact_url,
    rules::{LoadOptions, MAX_FILE_BYTES},
    server::source::{FileLocation, HttpOptions, RuleSource},
};

const XDS: &str = "GRPC_XDS_SOTW";

pub(crate) struct RuleSettings {
    pub origin: RuleSource,
    pub load: LoadOptions,
    pub start_without_rules: bool,
    pub healthy_needs_a_domain: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum SourceKind {
    File,
    Xds,
    Http,
}

pub(super) fn load_options(env: &mut Env) -> LoadOptions {
    LoadOptions {
        merge_domains: env.flag("MERGE_DOMAIN_CONFIG", false),
        calendar_months: store::calendar_months(env),
        simple_counts_only: store::kind(env) == store::StoreKind::Memcached,
        per_second_store: store::kind(env) == store::StoreKind::Redis
            && env.flag("REDIS_PERSECOND", false),
        all_quotas: env.flag("QUOTA_MODE", false),
        overlay_path: env.optional("RULES_OVERLAY").map(PathBuf::from),
        ..LoadOptions::default()
    }
}

/// Envoy Gateway sets these itself, and its users cannot unset them. So they get no note there.
pub(super) fn excuse_envoy_gateway(env: &mut Env) {
    if env.has_value("CONFIG_TYPE", XDS) {
        env.share(&[
            "RUNTIME_ROOT",
            "RUNTIME_SUBDIRECTORY",
            "RUNTIME_IGNOREDOTFILES",
            "RUNTIME_WATCH_ROOT",
            "GRPC_SERVER_TLS_CA_CERT",
        ]);
    }
}

pub(super) fn read(env: &mut Env, config: Option<&Path>) -> Option<RuleSettings> {
    let from_variables = env.when(config.is_none(), "--config names the rules", origin);
    let load = load_options(env);
    let start_without_rules = env.flag("FORCE_START_WITHOUT_INITIAL_CONFIG", false);
    let healthy_needs_a_domain = env.flag("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", false);
    let origin = config
        .map(|path| RuleSource::Files(FileLocation::given(path)))
        .or(from_variables.flatten())?;
    Some(RuleSettings {
        origin,
        load,
        start_without_rules,
        healthy_needs_a_domain,
    })
}

fn origin(env: &mut Env) -> Option<RuleSource> {
    let kinds = [
        ("FILE", SourceKind::File),
        (XDS, SourceKind::Xds),
        ("HTTP", SourceKind::Http),
    ];
    let kind = env.choice("CONFIG_TYPE", kinds);
    let files = env.when(kind == SourceKind::File, "CONFIG_TYPE is not FILE", files);
    let xds = env.when(
        kind == SourceKind::Xds,
        "CONFIG_TYPE is not GRPC_XDS_SOTW",
        xds::read,
    );
    let http = env.when(kind == SourceKind::Http, "CONFIG_TYPE is not HTTP", http);
    match kind {
        SourceKind::File => files.map(RuleSource::Files),
        SourceKind::Xds => xds?.map(RuleSource::Xds),
        SourceKind::Http => http?.map(RuleSource::Http),
    }
}

fn files(env: &mut Env) -> FileLocation {
    let root = PathBuf::from(env.text("RUNTIME_ROOT", "/srv/runtime_data/current"));
    let subdirectory = env.text("RUNTIME_SUBDIRECTORY", "");
    let app_directory = env.text("RUNTIME_APPDIRECTORY", "config");
    // Go joins a part that starts with a slash like any other.
    let path = root
        .join(subdirectory.trim_start_matches('/'))
        .join(app_directory.trim_start_matches('/'));
    FileLocation {
        path: path.components().collect(),
        watched_root: env.flag("RUNTIME_WATCH_ROOT", true).then_some(root),
        skip_dot_files: env.flag("RUNTIME_IGNOREDOTFILES", false),
        except: None,
    }
}

fn http(env: &mut Env) -> Option<HttpOptions> {
    let text = env.text("CONFIG_HTTP_URL", "");
    let is_web = |url: &reqwest::Url| matches!(url.scheme(), "http" | "https");
    let url = text.parse().ok().filter(is_web);
    if url.is_none() {
        let accepted = "an http:// or https:// URL";
        env.reject("CONFIG_HTTP_URL", &redact_url(&text), accepted);
    }
    let is_https = url.as_ref().is_some_and(|url| url.scheme() == "https");
    let files = env.when(is_https, "CONFIG_HTTP_URL is not https", |env| {
        env.tls_files("CONFIG_HTTP_TLS")
    });
    let interval = env.positive_duration("CONFIG_HTTP_INTERVAL", "30s");
    let timeout = env.positive_duration("CONFIG_HTTP_TIMEOUT", "10s");
    let headers = env.headers("CONFIG_HTTP_HEADERS");
    let max_bytes = env.number("CONFIG_HTTP_MAX_BYTES", MAX_FILE_BYTES, 1..=MAX_FILE_BYTES);
    Some(HttpOptions {
        tls: env.client_tls(&files.unwrap_or_default())?,
        url: url?,
        interval,
        timeout,
        headers,
        max_bytes,
    })
}
