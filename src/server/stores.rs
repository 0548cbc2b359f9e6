//! Starts the store that the settings name, and the limiter on it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::{
    admin::{CounterStore, Storage},
    limiter::{Builder, Limiter},
    model::Clock,
    server::settings::{StoreChoice, StoreSettings},
    store::{health::Pool, memcached::Memcached, memory::Memory, redis::SummaryTable},
    telemetry::{Sample, Stats},
};

/// The limiter, and what operators reach its store by.
pub(super) struct Started {
    pub limiter: Arc<Limiter>,
    /// Those of its nodes.
    pub pools: Vec<Arc<Pool>>,
    pub counters: CounterStore,
}

/// The store's tasks run on the current runtime. `is_listed` says whether an operator may ask for
/// its counters.
pub(super) fn start(builder: Builder, settings: &StoreSettings, is_listed: bool) -> Started {
    let max_keys = settings.memory_max_keys;
    let builder = builder
        .memory(move || Memory::new(max_keys).swept(Clock::System))
        .local_cache(settings.local_cache_bytes)
        .on_current_runtime()
        .failure_mode(settings.failure_mode);
    let (builder, pools, counters) = match &settings.backend {
        StoreChoice::Memory => {
            let memory = Memory::new(max_keys)
                .keeping_names(is_listed)
                .swept(Clock::System);
            (
                builder.in_memory(memory.clone()),
                Vec::new(),
                CounterStore::Memory(memory),
            )
        }
        StoreChoice::Redis(options) => {
            let per_second = options.per_second.as_ref();
            let (builder, redis) =
                builder.start_redis(&options.main, per_second, settings.sync_max_keys);
            (builder, redis.pools(), CounterStore::Redis(redis))
        }
        StoreChoice::Memcached(options) => {
            let memcached = Memcached::start(options);
            let pools = vec![memcached.pool.clone()];
            let builder = builder.shared_store(memcached, settings.sync_max_keys);
            (builder, pools, CounterStore::Memcached)
        }
    };
    let limiter = Arc::new(builder.build());
    report_connections(&pools, &limiter.stats);
    Started {
        limiter,
        pools,
        counters,
    }
}

impl Started {
    pub fn exception_storage(&self) -> Storage {
        match &self.counters {
            CounterStore::Memory(_) => Storage::Memory,
            CounterStore::Redis(redis) => Storage::Redis(Box::new(redis.exception_table())),
            CounterStore::Memcached => Storage::Memcached,
        }
    }

    /// Each has connections of its own.
    pub fn summary_table(&self) -> Option<SummaryTable> {
        match &self.counters {
            CounterStore::Redis(redis) => Some(redis.summary_table()),
            CounterStore::Memory(_) | CounterStore::Memcached => None,
        }
    }
}

fn report_connections(pools: &[Arc<Pool>], stats: &Stats) {
    for pool in pools.iter().cloned() {
        stats.add_source(move |visit| {
            let name = |stat| format!("ratelimit.{}.{stat}", pool.name);
            let open = pool.open_connections.load(Relaxed);
            visit(&name("cx_active"), Sample::Gauge(open));
            visit(&name("cx_total"), Sample::Counter(&pool.connections_made));
            visit(
                &name("cx_local_close"),
                Sample::Counter(&pool.connections_closed),
            );
        });
    }
}
