//! Starts the store that the settings name, inside the wrappers that they ask for.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::{
    clock::Clock,
    limiter::{Counting, FailureMode, RefusalCache},
    settings::{Backend, OnFailure, StoreSettings},
    store::{
        Store, health::Pool, local_first::LocalFirst, memcached::Memcached, memory::Memory,
        redis::Redis, stop_increment::StopIncrement,
    },
    telemetry::{Sample, Stats},
};

pub(super) struct Stores {
    pub counting: Counting,
    pub pools: Vec<Arc<Pool>>,
    /// Holds hits that must be sent before the process ends.
    pub local_first: Option<Arc<LocalFirst>>,
}

/// Their tasks run on the current runtime.
pub(super) fn start(settings: &StoreSettings, stats: &Stats) -> Stores {
    let memory = || Memory::swept(settings.memory_max_keys, Clock::System);
    let holding_back = |store: Arc<dyn Store>| {
        if settings.stop_increment {
            Arc::new(StopIncrement::new(store))
        } else {
            store
        }
    };
    let (shared, pools): (Option<Arc<dyn Store>>, _) = match &settings.backend {
        Backend::Memory => (None, Vec::new()),
        Backend::Redis(options) => {
            let redis = Arc::new(Redis::start(&options.main, options.per_second.as_ref()));
            (Some(redis.clone()), redis.pools())
        }
        Backend::Memcached(options) => {
            let memcached = Memcached::start(options);
            (Some(memcached.clone()), vec![memcached.pool.clone()])
        }
    };
    let local_first =
        shared.map(|shared| LocalFirst::start(shared, settings.sync_max_keys, Clock::System));
    let counting = Counting {
        store: holding_back(
            local_first
                .as_ref()
                .map_or_else(|| memory() as Arc<dyn Store>, |store| store.clone()),
        ),
        refusals: (settings.local_cache_bytes > 0)
            .then(|| Arc::new(RefusalCache::new(settings.local_cache_bytes))),
        stop_increment: settings.stop_increment,
        failure_mode: match settings.on_failure {
            OnFailure::Error => FailureMode::Error,
            OnFailure::Allow => FailureMode::Allow,
            OnFailure::Deny => FailureMode::Deny,
            OnFailure::Local => FailureMode::Local {
                store: holding_back(memory()),
                share: settings.local_share,
            },
        },
    };

    if let Some(refusals) = counting.refusals.clone() {
        stats.add_source(move |visit| refusals.visit(visit));
    }
    for pool in pools.iter().cloned() {
        stats.add_source(move |visit| {
            visit(
                &format!("ratelimit.{}.cx_active", pool.name),
                Sample::Gauge(pool.open_connections.load(Relaxed)),
            );
            visit(
                &format!("ratelimit.{}.cx_total", pool.name),
                Sample::Counter(&pool.connections_made),
            );
            visit(
                &format!("ratelimit.{}.cx_local_close", pool.name),
                Sample::Counter(&pool.connections_closed),
            );
        });
    }
    Stores {
        counting,
        pools,
        local_first,
    }
}
