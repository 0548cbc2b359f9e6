//! The `REDIS_*` variables.

use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::env::Env;
use crate::{
    net::Address,
    secret::{Secret, redact_url},
    store::{
        node::{NodeOptions, REPLY_TIMEOUT},
        redis::{Connector, Credentials, Password, RedisOptions, Topology},
    },
    tls::ClientTlsOptions,
};

const DEFAULT_PORT: u16 = 6379;

pub(crate) struct RedisSettings {
    pub main: RedisOptions,
    pub per_second: Option<RedisOptions>,
    /// The longest that a call waits for the store.
    pub timeout: Option<Duration>,
    pub health_check: bool,
    /// The server exits if Redis has not been reached by then.
    pub startup_deadline: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Single,
    Cluster,
    Sentinel,
}

/// One item of `REDIS_URL`.
#[derive(Debug)]
struct Location {
    address: Address,
    credentials: Credentials,
    database: u64,
    tls: bool,
}

fn may_hold_a_password(text: &str) -> bool {
    text.contains(['@', '?'])
}

impl Location {
    /// The form tells a socket from a host, whatever the socket type says.
    fn parse(text: &str, prefers_unix: bool) -> Option<Self> {
        let at = |address| {
            Some(Self {
                address,
                credentials: Credentials::default(),
                database: 0,
                tls: false,
            })
        };
        // An address is shown in logs and errors, so one that may hold a password is refused.
        let socket =
            |path: &str| at(Address::Unix(path.into())).filter(|_| !may_hold_a_password(path));
        if let Some(path) = text
            .strip_prefix("unix://")
            .or(text.strip_prefix("redis+unix://"))
        {
            return socket(path);
        }
        if text.contains("://") {
            return Self::from_url(text);
        }
        match Address::tcp(text) {
            Some(address) => at(address),
            None if text.contains('/') || (prefers_unix && text.ends_with(".sock")) => socket(text),
            None => {
                at(Address::tcp(&format!("{text}:{DEFAULT_PORT}"))
                    .filter(|_| !text.contains(':'))?)
            }
        }
    }

    fn from_url(text: &str) -> Option<Self> {
        let url = redis::parse_redis_url(text)?;
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let parameter = |name: &str| {
            url.query_pairs()
                .find(|(key, _)| key == name)
                .map(|(_, value)| value.into_owned())
        };
        let database = parameter("db").unwrap_or_else(|| url.path().trim_matches('/').to_owned());
        Some(Self {
            address: Address::tcp(&format!(
                "{}:{}",
                url.host_str()?,
                url.port().unwrap_or(DEFAULT_PORT)
            ))?,
            credentials: Credentials {
                username: Some(decoded(url.username()))
                    .filter(|name| !name.is_empty())
                    .or_else(|| parameter("username")),
                password: url
                    .password()
                    .map(decoded)
                    .or_else(|| parameter("password"))
                    .map_or(Password::None, |password| {
                        Password::Exact(Secret::new(password))
                    }),
            },
            database: if database.is_empty() {
                0
            } else {
                database.parse().ok()?
            },
            tls: matches!(url.scheme(), "rediss" | "valkeys"),
        })
    }
}

/// One Redis, before the TLS files, which both share, are read.
struct Instance {
    topology: Topology,
    connector: Connector,
    tls: bool,
    timeout: Option<Duration>,
}

fn credentials(env: &mut Env, prefix: &str, from_url: Credentials) -> Credentials {
    let [username, password, file, auth] =
        ["USERNAME", "PASSWORD", "AUTH_FILE", "AUTH"].map(|name| format!("{prefix}_{name}"));
    let mut chosen = env.optional(&file).map(|path| {
        if let Err(error) = Secret::read(path.as_ref()) {
            env.mistake(format!("{file}={path:?} cannot be read: {error}"));
        }
        (&file, Password::File(path.into()))
    });
    // Charts often carry a REDIS_PASSWORD that is meant for a Redis beside this server, so the reference's own comes first.
    for (name, form) in [
        (&auth, Password::Combined as fn(Secret) -> Password),
        (&password, Password::Optional),
    ] {
        let reason = chosen
            .as_ref()
            .map(|(winner, _)| format!("{winner} is used instead"))
            .unwrap_or_default();
        let value = env
            .when(chosen.is_none(), &reason, |env| env.optional(name))
            .flatten();
        chosen = chosen.or(value.map(|value| (name, form(Secret::new(value)))));
    }
    let username = env.optional(&username);
    match chosen {
        Some((_, password @ Password::Optional(_))) => Credentials {
            username: username.or(from_url.username),
            password,
        },
        Some((_, password)) => Credentials { username, password },
        None => Credentials {
            username: username.or(from_url.username),
            password: from_url.password,
        },
    }
}

fn instance(env: &mut Env, prefix: &str, default_url: &str) -> Option<Instance> {
    let name = |suffix: &str| format!("{prefix}_{suffix}");
    let kind = env.choice(
        &name("TYPE"),
        [
            ("single", Kind::Single),
            ("cluster", Kind::Cluster),
            ("sentinel", Kind::Sentinel),
        ],
    );
    let prefers_unix = env.choice(
        &name("SOCKET_TYPE"),
        [
            ("unix", true),
            ("tcp", false),
            ("tcp4", false),
            ("tcp6", false),
        ],
    );
    let url = env.text(&name("URL"), default_url);
    // A password may hold a comma, so a single server's URL is not split.
    let is_list = kind != Kind::Single || !url.contains("://");
    let mut items = url
        .split(|c| c == ',' && is_list)
        .map(str::trim)
        .filter(|item| !item.is_empty());
    let master = if kind == Kind::Sentinel {
        items.next().filter(|master| {
            Address::tcp(master).is_none()
                && !master.contains("://")
                && !may_hold_a_password(master)
        })
    } else {
        None
    };
    let locations: Vec<_> = items
        .map(|item| Location::parse(item, prefers_unix))
        .collect::<Option<_>>()
        .unwrap_or_default();
    let addresses: Vec<_> = locations
        .iter()
        .map(|location| location.address.clone())
        .collect();

    let (from_url, database, url_tls) = locations
        .first()
        .map(|first| (first.credentials.clone(), first.database, first.tls))
        .unwrap_or_default();
    let sentinel_auth = env.when(
        kind == Kind::Sentinel,
        &format!("{} is not sentinel", name("TYPE")),
        |env| env.optional(&name("SENTINEL_AUTH")),
    );
    // The URLs of a Sentinel setup are the sentinels', and so are the passwords in them.
    let (for_sentinels, for_nodes) = if kind == Kind::Sentinel {
        (from_url, Credentials::default())
    } else {
        (Credentials::default(), from_url)
    };
    let connector = Connector {
        credentials: credentials(env, prefix, for_nodes),
        database,
        tls: None,
    };
    let tls = env.flag(&name("TLS"), false) || url_tls;
    let timeout = env.optional_duration(&name("TIMEOUT"), "10s");
    env.ignore(
        &[
            &name("POOL_SIZE"),
            &name("POOL_ON_EMPTY_BEHAVIOR"),
            &name("POOL_ON_EMPTY_WAIT_DURATION"),
        ],
        "one connection to each node carries all its calls",
    );
    env.ignore(
        &[
            &name("PIPELINE_WINDOW"),
            &name("PIPELINE_LIMIT"),
            &name("CLUSTER_PIPELINE_PARALLELISM"),
        ],
        "calls are always pipelined, to all nodes side by side, and with no timer",
    );

    let topology = match (kind, master, &addresses[..]) {
        (Kind::Single, _, [address]) => Ok(Topology::Single(address.clone())),
        (Kind::Single, _, [_, ..]) => Err(format!(
            "one server, or else {} set to cluster or sentinel",
            name("TYPE")
        )),
        (Kind::Single, ..) => {
            Err("host:port, a socket's path, or redis[s]://user:password@host:port/db".to_owned())
        }
        (Kind::Cluster, _, [_, ..]) => Ok(Topology::Cluster(addresses)),
        (Kind::Cluster, ..) => Err("the cluster's nodes, as host:port,host:port".to_owned()),
        (Kind::Sentinel, Some(master), [_, ..]) => {
            let credentials = sentinel_auth
                .flatten()
                .map_or(for_sentinels, |auth| Credentials {
                    username: None,
                    password: Password::Combined(Secret::new(auth)),
                });
            Ok(Topology::Sentinel {
                master: master.into(),
                sentinels: addresses,
                credentials,
            })
        }
        (Kind::Sentinel, ..) => {
            Err("the master's name and then the sentinels, as name,host:port,host:port".to_owned())
        }
    };
    let topology = topology
        .map_err(|accepted| env.reject(&name("URL"), &redact_url(&url), &accepted))
        .ok()?;
    Some(Instance {
        topology,
        connector,
        tls,
        timeout,
    })
}

pub(super) fn read(env: &mut Env, node: NodeOptions, key_prefix: &str) -> Option<RedisSettings> {
    let main = instance(env, "REDIS", "/var/run/nutcracker/ratelimit.sock");
    let has_per_second = env.flag("REDIS_PERSECOND", false);
    let per_second = env
        .when(has_per_second, "REDIS_PERSECOND is off", |env| {
            instance(
                env,
                "REDIS_PERSECOND",
                "/var/run/nutcracker/ratelimitpersecond.sock",
            )
        })
        .flatten();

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
    let (first, longest) = (
        "REDIS_STARTUP_INITIAL_INTERVAL",
        "REDIS_STARTUP_MAX_INTERVAL",
    );
    let pauses = (
        env.positive_duration(first, "1s"),
        env.positive_duration(longest, "30s"),
    );
    let startup_pauses =
        (env.is_set(first) || env.is_set(longest)).then_some((pauses.0.min(pauses.1), pauses.1));
    let startup_deadline = env.optional_duration("REDIS_STARTUP_MAX_ELAPSED_TIME", "0");
    env.ignore(
        &["REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR"],
        "a READONLY reply always leads to a new connection",
    );

    let main = main?;
    let timeout = per_second.iter().fold(main.timeout, |longest, other| {
        longest.zip(other.timeout).map(|(a, b)| a.max(b))
    });
    let finish = |instance: Instance| RedisOptions {
        topology: instance.topology,
        connector: Connector {
            tls: tls.clone().filter(|_| instance.tls),
            ..instance.connector
        },
        node: NodeOptions {
            reply_timeout: instance.timeout.unwrap_or(REPLY_TIMEOUT).min(REPLY_TIMEOUT),
            always_probe: health_check,
            startup_pauses,
            ..node
        },
        key_prefix: key_prefix.into(),
    };
    Some(RedisSettings {
        main: finish(main),
        per_second: per_second.map(finish),
        timeout,
        health_check,
        startup_deadline,
    })
}
