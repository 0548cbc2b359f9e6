//! Starts the store that the settings name, and the limiter on it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::{
    admin::Storage,
    limiter::{Builder, Limiter},
    model::Clock,
    server::settings::{StoreChoice, StoreSettings},
    store::{health::Pool, memcached::Memcached, memory::Memory},
    telemetry::{Sample, Stats},
};

/// The store's tasks run on the current runtime. Returns the pools of its nodes too, and where it
/// keeps exceptions.
pub(super) fn start(
    builder: Builder,
    settings: &StoreSettings,
) -> (Arc<Limiter>, Vec<Arc<Pool>>, Storage) {
    let max_keys = settings.memory_max_keys;
    let builder = builder
        .memory(move || Memory::swept(max_keys, Clock::System))
        .local_cache(settings.local_cache_bytes)
        .on_current_runtime()
        .failure_mode(settings.failure_mode);
    let (builder, pools, storage) = match &settings.backend {
        StoreChoice::Memory => (builder, Vec::new(), Storage::Memory),
        StoreChoice::Redis(options) => {
            let per_second = options.per_second.as_ref();
            let (builder, redis) =
                builder.start_redis(&options.main, per_second, settings.sync_max_keys);
            let exceptions = Storage::Redis(Box::new(redis.exception_table()));
            (builder, redis.pools(), exceptions)
        }
        StoreChoice::Memcached(options) => {
            let memcached = Memcached::start(options);
            let pools = vec![memcached.pool.clone()];
            let builder = builder.shared_store(memcached, settings.sync_max_keys);
            (builder, pools, Storage::Memcached)
        }
    };
    let limiter = builder.build();
    report_connections(&pools, &limiter.stats);
    (Arc::new(limiter), pools, storage)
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
