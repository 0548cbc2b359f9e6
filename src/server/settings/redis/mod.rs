//! The `REDIS_*` variables.

use std::time::Duration;

use super::env::Env;
use crate::{
    model::secret::{Secret, redact_url},
    net::{Dialler, tls::ClientTlsOptions},
    store::{
        node::{NodeOptions, REPLY_TIMEOUT},
        redis::{
            Credentials, Password, RedisOptions, ScriptKeys, Topology,
            config::url::{Kind, RedisUrl, UrlError},
        },
    },
};

pub(crate) struct RedisSettings {
    pub main: RedisOptions,
    pub per_second: Option<RedisOptions>,
    /// The longest that a call waits for the store.
    pub timeout: Option<Duration>,
    pub health_check: bool,
    /// The server exits if Redis has not been reached by then.
    pub startup_deadline: Option<Duration>,
}

/// One Redis, before the TLS files, which both share, are read.
struct InstanceSettings {
    options: RedisOptions,
    tls: bool,
    timeout: Option<Duration>,
}

/// Charts often carry a REDIS_PASSWORD that is meant for a Redis beside this server, so the
/// reference's own variable comes before it.
fn password(env: &mut Env, prefix: &str) -> Option<Password> {
    let [file, auth, password] =
        ["AUTH_FILE", "AUTH", "PASSWORD"].map(|name| format!("{prefix}_{name}"));
    let mut chosen = None;
    if let Some(path) = env.optional(&file) {
        if let Err(error) = Secret::read(path.as_ref()) {
            env.mistake(format!("{file}={path:?} cannot be read: {error}"));
        }
        chosen = Some((&file, Password::File(path.into())));
    }
    let combined: fn(Secret) -> Password = Password::Combined;
    for (name, form) in [(&auth, combined), (&password, Password::Optional)] {
        if let Some((winner, _)) = chosen {
            env.ignore(&[name], &format!("{winner} is used instead"));
        } else if let Some(value) = env.optional(name) {
            chosen = Some((name, form(Secret::new(value))));
        }
    }
    chosen.map(|(_, password)| password)
}

fn credentials(env: &mut Env, prefix: &str, from_url: Credentials) -> Credentials {
    let password = password(env, prefix).unwrap_or(from_url.password);
    let mut username = env.optional(&format!("{prefix}_USERNAME"));
    if !matches!(password, Password::Combined(_) | Password::File(_)) {
        username = username.or(from_url.username);
    }
    Credentials { username, password }
}

fn accepted_urls(kind: Kind, error: UrlError, type_variable: &str) -> String {
    match error {
        UrlError::Several => {
            format!("one server, or else {type_variable} set to cluster or sentinel")
        }
        UrlError::Malformed => kind.accepted_urls().into(),
    }
}

fn ignore_tuning(env: &mut Env, prefix: &str) {
    let pool = ["SIZE", "ON_EMPTY_BEHAVIOR", "ON_EMPTY_WAIT_DURATION"];
    for suffix in pool {
        let reason = "one connection to each node carries all its calls";
        env.ignore(&[&format!("{prefix}_POOL_{suffix}")], reason);
    }
    for suffix in [
        "PIPELINE_WINDOW",
        "PIPELINE_LIMIT",
        "CLUSTER_PIPELINE_PARALLELISM",
    ] {
        let reason = "calls are always pipelined, and to all nodes side by side";
        env.ignore(&[&format!("{prefix}_{suffix}")], reason);
    }
}

fn instance(env: &mut Env, prefix: &str, default_url: &str) -> Option<InstanceSettings> {
    let name = |suffix: &str| format!("{prefix}_{suffix}");
    let kinds = [
        ("single", Kind::Single),
        ("cluster", Kind::Cluster),
        ("sentinel", Kind::Sentinel),
    ];
    let kind = env.choice(&name("TYPE"), kinds);
    let socket_types = [
        ("unix", true),
        ("tcp", false),
        ("tcp4", false),
        ("tcp6", false),
    ];
    let prefers_unix = env.choice(&name("SOCKET_TYPE"), socket_types);
    let url = env.text(&name("URL"), default_url);
    let parsed = RedisUrl::parse(&url, kind, prefers_unix);
    let stated = parsed.as_ref().ok();

    let otherwise = format!("{} is not sentinel", name("TYPE"));
    let read_auth = |env: &mut Env| env.optional(&name("SENTINEL_AUTH"));
    let sentinel_auth = env.when(kind == Kind::Sentinel, &otherwise, read_auth);
    let from_url = stated.map(|url| url.options.connector.credentials.clone());
    let credentials = credentials(env, prefix, from_url.unwrap_or_default());
    let tls = env.flag(&name("TLS"), false) || stated.is_some_and(|url| url.tls);
    let timeout = env.optional_duration(&name("TIMEOUT"), "10s");
    let groupings = [
        ("auto", ScriptKeys::Auto),
        ("one", ScriptKeys::One),
        ("slot", ScriptKeys::Slot),
        ("many", ScriptKeys::Many),
    ];
    let script_keys = env.choice(&name("SCRIPT_KEYS"), groupings);
    ignore_tuning(env, prefix);

    let mut options = match parsed {
        Ok(url) => url.options,
        Err(error) => {
            let accepted = accepted_urls(kind, error, &name("TYPE"));
            env.reject(&name("URL"), &redact_url(&url), &accepted);
            return None;
        }
    };
    options.connector.credentials = credentials;
    options.script_keys = script_keys;
    if let Topology::Sentinel { credentials, .. } = &mut options.topology
        && let Some(auth) = sentinel_auth.flatten()
    {
        *credentials = Credentials {
            username: None,
            password: Password::Combined(Secret::new(auth)),
        };
    }
    Some(InstanceSettings {
        options,
        tls,
        timeout,
    })
}

/// The first and the longest pause, if either is set.
fn startup_pauses(env: &mut Env) -> Option<(Duration, Duration)> {
    let names = [
        "REDIS_STARTUP_INITIAL_INTERVAL",
        "REDIS_STARTUP_MAX_INTERVAL",
    ];
    let first = env.positive_duration(names[0], "1s");
    let longest = env.positive_duration(names[1], "30s");
    let is_set = names.iter().any(|name| env.is_set(name));
    is_set.then_some((first.min(longest), longest))
}

pub(super) fn read(env: &mut Env, node: NodeOptions, key_prefix: &str) -> Option<RedisSettings> {
    let main = instance(env, "REDIS", "/var/run/nutcracker/ratelimit.sock");
    let default_url = "/var/run/nutcracker/ratelimitpersecond.sock";
    let read_per_second = |env: &mut Env| instance(env, "REDIS_PERSECOND", default_url);
    let per_second = env.if_on("REDIS_PERSECOND", read_per_second).flatten();

    let uses_tls = main.iter().chain(&per_second).any(|instance| instance.tls);
    let tls = env.when(uses_tls, "REDIS_TLS is off", |env| {
        let options = ClientTlsOptions {
            server_name: env.server_name("REDIS_TLS_SERVER_NAME"),
            skip_name_check: env.flag("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", false),
            ..env.tls_files("REDIS_TLS")
        };
        env.client_tls(&options)
    });
    let tls = tls.flatten();

    let health_check = env.flag("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", false);
    let startup_pauses = startup_pauses(env);
    let startup_deadline = env.optional_duration("REDIS_STARTUP_MAX_ELAPSED_TIME", "0");
    env.ignore(
        &["REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR"],
        "a READONLY reply always leads to a new connection",
    );

    let main = main?;
    let timeout = per_second.iter().fold(main.timeout, |longest, other| {
        longest.zip(other.timeout).map(|(a, b)| a.max(b))
    });
    let finish = |instance: InstanceSettings| {
        let mut options = instance.options;
        options.connector.dialler = Dialler::new(tls.clone().filter(|_| instance.tls));
        options.key_prefix = key_prefix.into();
        options.node = NodeOptions {
            reply_timeout: instance.timeout.unwrap_or(REPLY_TIMEOUT).min(REPLY_TIMEOUT),
            always_probe: health_check,
            startup_pauses,
            ..node
        };
        options
    };
    Some(RedisSettings {
        main: finish(main),
        per_second: per_second.map(finish),
        timeout,
        health_check,
        startup_deadline,
    })
}
