//! The variables that choose the store, and say what happens when it fails.

use super::{
    env::Env,
    redis::{self, RedisSettings},
};
use crate::{
    limiter::{FailureMode, sync},
    net::{Address, tls::ClientTlsOptions},
    store::{
        memcached::{MemcachedOptions, Servers, SrvRecord},
        memory,
        node::NodeOptions,
    },
};

pub(crate) enum StoreChoice {
    Memory,
    Redis(Box<RedisSettings>),
    Memcached(MemcachedOptions),
}

pub(crate) struct StoreSettings {
    pub backend: StoreChoice,
    pub memory_max_keys: usize,
    pub sync_max_keys: usize,
    pub local_cache_bytes: usize,
    pub failure_mode: FailureMode,
}

impl StoreChoice {
    /// What the store is and where, with no secret.
    pub fn describe(&self) -> String {
        match self {
            Self::Memory => "memory (counts are not shared, and end with the process)".into(),
            Self::Memcached(options) => options.describe(),
            Self::Redis(redis) => {
                let per_second = redis
                    .per_second
                    .as_ref()
                    .map(|options| format!("; per second, {}", options.describe()));
                redis.main.describe() + &per_second.unwrap_or_default()
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StoreKind {
    Redis,
    Memory,
    Memcached,
}

pub(super) fn kind(env: &mut Env) -> StoreKind {
    env.choice(
        "BACKEND_TYPE",
        [
            ("redis", StoreKind::Redis),
            ("memory", StoreKind::Memory),
            ("memcache", StoreKind::Memcached),
            ("memcached", StoreKind::Memcached),
        ],
    )
}

/// `prefers_memory` is the newcomer's default, which any word of another store overrules.
pub(super) fn read(env: &mut Env, prefers_memory: bool, key_prefix: &str) -> Option<StoreSettings> {
    let stated = kind(env);
    let kind = if prefers_memory && !env.is_set("BACKEND_TYPE") && !env.is_set("REDIS_URL") {
        StoreKind::Memory
    } else {
        stated
    };
    let shared = env.when(kind != StoreKind::Memory, "the store is memory", |env| {
        (
            env.number(
                "EXPIRATION_JITTER_MAX_SECONDS",
                300,
                0..=u64::from(u32::MAX),
            ),
            env.number("SYNC_MAX_KEYS", sync::DEFAULT_MAX_KEYS, 1..=usize::MAX),
        )
    });
    let (expiry_jitter_seconds, sync_max_keys) = shared.unwrap_or_default();
    let node = NodeOptions {
        expiry_jitter_seconds,
        calendar_months: calendar_months(env),
        ..NodeOptions::default()
    };
    let redis = env.when(kind == StoreKind::Redis, "the store is not Redis", |env| {
        redis::read(env, node, key_prefix)
    });
    let memcached = env.when(
        kind == StoreKind::Memcached,
        "the store is not memcached",
        |env| memcached(env, node),
    );

    let failure_mode = failure_mode(env);
    let is_local = matches!(failure_mode, FailureMode::Local { .. });
    let memory_max_keys = env.when(
        kind == StoreKind::Memory || is_local,
        "nothing is counted in memory",
        |env| env.number("MEMORY_MAX_KEYS", memory::DEFAULT_MAX_KEYS, 1..=usize::MAX),
    );
    let local_cache_bytes = local_cache_bytes(env);
    let backend = match kind {
        StoreKind::Memory => StoreChoice::Memory,
        StoreKind::Redis => StoreChoice::Redis(Box::new(redis??)),
        StoreKind::Memcached => StoreChoice::Memcached(memcached??),
    };
    Some(StoreSettings {
        backend,
        memory_max_keys: memory_max_keys.unwrap_or_default(),
        sync_max_keys,
        local_cache_bytes,
        failure_mode,
    })
}

pub(crate) fn local_cache_bytes(env: &mut Env) -> usize {
    env.number("LOCAL_CACHE_SIZE_IN_BYTES", 0, 0..=1 << 40)
}

fn failure_mode(env: &mut Env) -> FailureMode {
    let mode = env.choice(
        "BACKEND_FAILURE_MODE",
        [
            ("error", FailureMode::Error),
            ("allow", FailureMode::Allow),
            ("deny", FailureMode::Deny),
            ("local", FailureMode::Local { share: 1.0 }),
        ],
    );
    let is_local = matches!(mode, FailureMode::Local { .. });
    let share = env.when(is_local, "BACKEND_FAILURE_MODE is not local", |env| {
        let parse = |text: &str| {
            text.parse()
                .ok()
                .filter(|share| *share > 0.0 && *share <= 1.0)
        };
        env.parsed(
            "BACKEND_FAILURE_LOCAL_SHARE",
            "1",
            "a number above 0 and at most 1",
            parse,
        )
    });
    share
        .flatten()
        .map_or(mode, |share| FailureMode::Local { share })
}

fn memcached(env: &mut Env, node: NodeOptions) -> Option<MemcachedOptions> {
    let address = |item: &str| {
        if item.contains('/') {
            Some(Address::Unix(item.into()))
        } else {
            Address::tcp(item)
        }
    };
    let listed = env.parsed("MEMCACHE_HOST_PORT", "", "host:port,host:port", |text| {
        text.split(',')
            .map(|item| address(item.trim()))
            .collect::<Option<Vec<_>>>()
    });
    let name = env.optional("MEMCACHE_SRV");
    let record = env.when(name.is_some(), "MEMCACHE_SRV is not set", |env| SrvRecord {
        name: name.unwrap_or_default(),
        refresh: env.optional_duration("MEMCACHE_SRV_REFRESH", "0"),
        name_server: env.parsed("MEMCACHE_SRV_NAMESERVER", "", "ip:port", |text| {
            text.parse().ok()
        }),
    });
    let tls = env.if_on("MEMCACHE_TLS", |env| {
        let options = ClientTlsOptions {
            skip_name_check: env.flag("MEMCACHE_TLS_SKIP_HOSTNAME_VERIFICATION", false),
            ..env.tls_files("MEMCACHE_TLS")
        };
        env.client_tls(&options)
    });
    env.ignore(
        &["MEMCACHE_MAX_IDLE_CONNS"],
        "one connection to each node carries all its calls",
    );
    let servers = match (listed, record) {
        (Some(addresses), None) => Servers::Listed(addresses),
        (None, Some(record)) => Servers::Srv(record),
        _ => {
            env.mistake("BACKEND_TYPE=memcache needs one of MEMCACHE_HOST_PORT and MEMCACHE_SRV, and not both");
            return None;
        }
    };
    Some(MemcachedOptions {
        servers,
        tls: tls.flatten(),
        node,
    })
}

pub(super) fn calendar_months(env: &mut Env) -> bool {
    env.flag("USE_CALENDAR_MONTH_RATE_LIMIT", false)
}
