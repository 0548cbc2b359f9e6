use std::{collections::BTreeMap, time::Duration};

use super::*;
use crate::{server::source::RuleSource, telemetry::traces::Collector};

fn variables(pairs: &[(&str, &str)]) -> Variables {
    pairs
        .iter()
        .map(|(name, value)| ((*name).to_owned(), (*value).to_owned()))
        .collect()
}

fn store(pairs: &[(&str, &str)], config: Option<&str>) -> String {
    Settings::read(variables(pairs), config.map(Path::new))
        .unwrap()
        .store
        .backend
        .describe()
}

/// Each row of the page's tables is: the names, their default, and what they do.
#[test]
fn the_settings_page_lists_every_variable_with_its_default() {
    let mut env = Env::new(variables(&[("USE_DOG_STATSD_MOGRIFIERS", "<name>")]));
    Settings::read_from(&mut env, None);
    let in_code = BTreeMap::from_iter(env.known);

    let quoted = |cell: &str| {
        cell.split('`')
            .skip(1)
            .step_by(2)
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let rows = include_str!("../../../docs/settings.md")
        .lines()
        .filter(|line| line.starts_with("| `"));
    let in_docs: BTreeMap<_, _> = rows
        .flat_map(|row| {
            let cells: Vec<_> = row.split('|').collect();
            quoted(cells[1])
                .into_iter()
                .map(move |name| (name, quoted(cells[2]).pop().unwrap_or_default()))
        })
        .collect();

    let differing: Vec<_> = in_code
        .iter()
        .chain(&in_docs)
        .filter(|(name, _)| in_code.get(*name) != in_docs.get(*name))
        .collect();
    assert_eq!(differing, []);
}

#[test]
fn memory_is_the_default_only_under_config() {
    assert_eq!(
        store(&[], None),
        "Redis at /var/run/nutcracker/ratelimit.sock"
    );
    assert!(store(&[], Some("rules")).starts_with("memory"));
    assert_eq!(
        store(
            &[("REDIS_URL", "redis://user:secret@cache/2")],
            Some("rules")
        ),
        "Redis at cache:6379"
    );
}

#[test]
fn every_mistake_is_named_at_once_and_no_secret_is() {
    let set = variables(&[
        ("PORT", "http"),
        ("SHADOW_MODE", "yes"),
        ("REDIS_URL", "redis://:secret@cache/x"),
    ]);
    let mistakes = Settings::read(set, None).err().unwrap().to_string();
    let expected = [
        r#"PORT="http" is not valid; expected a number from 0 to 65535"#,
        r#"SHADOW_MODE="yes" is not valid; expected true or false"#,
        "REDIS_URL=\"redis://[hidden]@cache/x\" is not valid; \
         expected host:port, a socket's path, or redis[s]://user:password@host:port/db",
    ];
    assert_eq!(Vec::from_iter(mistakes.lines()), expected);
}

#[test]
fn a_url_that_would_show_its_password_is_refused_without_showing_it() {
    for (kind, url) in [
        ("sentinel", "redis://:secret@a:1,redis://:secret@b:1"),
        ("single", "unix:///redis.sock?password=secret"),
        ("single", "cache:6379/0?password=secret"),
        ("single", "redis://cache:6379/x?password=a@secret"),
        ("cluster", ":secret@cache:6379"),
    ] {
        let mistakes = Settings::read(variables(&[("REDIS_TYPE", kind), ("REDIS_URL", url)]), None)
            .err()
            .unwrap()
            .to_string();
        assert!(
            mistakes.starts_with("REDIS_URL=") && !mistakes.contains("secret"),
            "{mistakes}"
        );
    }
}

#[test]
fn only_a_variable_without_effect_gets_a_note() {
    let set = variables(&[
        ("REDIS_POOL_SIZE", "many"),
        ("MEMCACHE_TLS", "true"),
        ("SHADOW_MODE", "1"),
        ("UNKNOWN", "x"),
    ]);
    let expected = [
        "REDIS_POOL_SIZE has no effect: one connection to each node carries all its calls",
        "MEMCACHE_TLS has no effect: the store is not memcached",
    ];
    assert_eq!(Settings::read(set, None).unwrap().notes, expected);
}

fn notes(pairs: &[(&str, &str)]) -> Vec<String> {
    Settings::read(variables(pairs), None).unwrap().notes
}

#[test]
fn a_near_miss_names_the_setting_that_was_meant() {
    for (written, meant) in [
        ("BACKEND_FAILUR_MODE", "BACKEND_FAILURE_MODE"),
        ("BAKCEND_FALURE_MODE", "BACKEND_FAILURE_MODE"),
        ("REDIS_URI", "REDIS_URL"),
        ("REDIS_PER_SECOND_URL", "REDIS_PERSECOND_URL"),
        ("RUNTIME_IGNORE_DOT_FILES", "RUNTIME_IGNOREDOTFILES"),
        ("MEMCACHED_HOST_PORT", "MEMCACHE_HOST_PORT"),
        ("shadow-mode", "SHADOW_MODE"),
        ("PROMETHEUS_USE", "USE_PROMETHEUS"),
        ("HEADGATE_LOG_LEVEL", "LOG_LEVEL"),
    ] {
        let note =
            format!("{written} has no effect: there is no such setting; did you mean {meant}?");
        assert_eq!(notes(&[(written, "x")]), [note]);
    }
}

#[test]
fn a_near_miss_is_shown_beside_the_mistake_that_it_causes() {
    let set = variables(&[("CONFIG_TYPE", "HTTP"), ("CONFIG_HTTP_URI", "http://rules")]);
    let mistakes = Settings::read(set, None).err().unwrap().to_string();
    assert!(
        mistakes.ends_with("did you mean CONFIG_HTTP_URL?"),
        "{mistakes}"
    );
}

#[test]
fn an_ordinary_environment_gets_no_note() {
    let names = "PATH HOME HOSTNAME HOSTTYPE HOSTS PORTS PWD LANG TERM TZ USER LOGNAME SHLVL \
        RUNTIME_DIRECTORY XDG_RUNTIME_DIR SSL_CERT_FILE HTTPS_PROXY FTP_PROXY no_proxy POD_NAME \
        KUBERNETES_SERVICE_HOST REDIS_SERVICE_HOST REDIS_SERVICE_PORT_REDIS REDIS_PORT_6379_TCP \
        REDIS_PORT_6379_TCP_ADDR REDIS_HOST REDIS_DB REDIS_TTL REDIS_URL_2 RPC_PORT HTTP_PORT \
        DD_LOG_LEVEL X_LOG_LEVEL DD_ENV DD_AGENT_HOST DD_SITE OTEL_SERVICE_NAME RUST_LOG \
        OTEL_EXPORTER_OTLP_LOGS_ENDPOINT OTEL_BLRP_EXPORT_TIMEOUT ENVOY_RATELIMIT_SERVICE_PORT";
    let mut set = Vec::from_iter(names.split_whitespace().map(|name| (name, "x")));
    for link in [
        "REDIS_PORT",
        "STATS_PORT",
        "RATELIMIT_PORT",
        "RATELIMIT_GRPC_PORT",
    ] {
        set.push((link, "tcp://10.0.0.1:6379"));
    }
    // Beside the real one, it belongs to another program.
    set.extend([("REDIS_URL", "cache:6379"), ("REDIS_URI", "cache:6379")]);
    assert_eq!(notes(&set), [""; 0]);
}

#[test]
fn what_go_would_act_on_and_headgate_does_not_gets_a_note() {
    let xds = ("CONFIG_TYPE", "GRPC_XDS_SOTW");
    let tracing = ("TRACING_ENABLED", "true");
    for (feature, name, value) in [
        (("", ""), "GOMAXPROCS", "2"),
        (xds, "HTTPS_PROXY", "http://proxy"),
        (
            xds,
            "CONFIG_GRPC_XDS_SERVER_URL",
            "dns://10.0.0.10/xds:18000",
        ),
        (tracing, "http_proxy", "http://proxy"),
        (tracing, "OTEL_BSP_EXPORT_TIMEOUT", "5"),
        (
            ("USE_DOG_STATSD", "true"),
            "DD_ORIGIN_DETECTION_ENABLED",
            "true",
        ),
    ] {
        let notes = notes(&[feature, (name, value)]);
        assert!(
            notes.len() == 1 && notes[0].contains(&format!("{name} has no effect")),
            "{notes:?}"
        );
    }
}

#[test]
fn a_bad_value_that_the_reference_survives_is_only_a_note() {
    let set = [
        ("LOG_FORMAT", "plain"),
        ("STATSD_PROTOCOL", "pigeon"),
        ("CONFIG_TYPE", "GRPC_XDS_SOTW"),
        ("CONFIG_GRPC_XDS_NODE_METADATA", "a:1,b=2"),
        ("XDS_CLIENT_BACKOFF_INITIAL_INTERVAL", "0"),
        ("TRACING_ENABLED", "true"),
        ("TRACING_SAMPLING_RATE", "100"),
        ("OTEL_EXPORTER_OTLP_TIMEOUT", "5s"),
        ("OTEL_EXPORTER_OTLP_INSECURE", "yes"),
    ];
    let settings = Settings::read(variables(&set), None).unwrap();
    assert_eq!(settings.notes.len(), 5, "{:?}", settings.notes);
    assert_eq!(settings.telemetry.traces.unwrap().sampling_rate, 1.0);
    let RuleSource::Xds(xds) = settings.rules.origin else {
        panic!("the rules do not come from xDS");
    };
    assert_eq!(xds.node_metadata, [("b".into(), "2".into())]);
    assert_eq!(xds.backoff.first, Duration::from_millis(100));
}

#[test]
fn integers_may_be_written_as_in_go() {
    for text in [
        "1024",
        "+1024",
        "1_024",
        "0x400",
        "0o2000",
        "02000",
        "0b10000000000",
    ] {
        let mut env = Env::new(variables(&[("SIZE", text)]));
        assert_eq!(env.number("SIZE", 0, 0..=u32::MAX), 1_024, "{text}");
    }
}

#[test]
fn a_collectors_endpoint_is_read_as_in_go() {
    for (protocol, endpoint, insecure, expected) in [
        ("http", "", "", "http://localhost:4318/v1/traces"),
        (
            "http",
            "HTTP://otel:1/base/",
            "",
            "http://otel:1/base/v1/traces",
        ),
        ("http", "https://otel:1", "true", "http://otel:1/v1/traces"),
        ("http", "otel:1", "", "https://otel:1/v1/traces"),
        ("grpc", "grpc://otel:1", "", "otel:1, TLS: true"),
        ("grpc", "grpc://otel:1", "true", "otel:1, TLS: false"),
        ("grpc", "unix:///otel.sock", "", "/otel.sock, TLS: false"),
    ] {
        let set = variables(&[
            ("TRACING_ENABLED", "true"),
            ("TRACING_EXPORTER_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint),
            ("OTEL_EXPORTER_OTLP_INSECURE", insecure),
        ]);
        let traces = Settings::read(set, None).unwrap().telemetry.traces;
        let collector = match traces.unwrap().collector {
            Collector::Http { url, .. } => url,
            Collector::Grpc { address, tls } => format!("{address}, TLS: {}", tls.is_some()),
        };
        assert_eq!(collector, expected);
    }
}
