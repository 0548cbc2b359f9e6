//! Puts the parts together, serves until told to stop, and drains.
//!
//! The main thread accepts connections, follows the rules and serves the debug port. Workers decide.
//! The admin thread answers operators, follows the exceptions and leaves the replica's summary.

use std::{
    io::Write,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use tokio::time::{sleep, timeout};

use super::{ports::Ports, reporting::Reporting, signals::Signals, stores};
use crate::{
    admin::{Counters, Fleet, Follower, Registry},
    limiter::{Builder, RefusalLog, Reporter},
    rules::LOADER_STACK_BYTES,
    server::{
        api::{
            self, Grpc, Health, InFlight, Service,
            debug::{DebugPort, Vitals},
        },
        settings::{Settings, StoreChoice},
        source::Publisher,
        workers::{Workers, start_thread},
    },
    store::health::Pool,
    telemetry::{
        logs::{self, LogFormat},
        traces::Tracer,
    },
};

/// For unsent hits, and again for stats.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// Serves until a signal comes. `shares_ports` sets SO_REUSEPORT.
pub(crate) fn run(settings: Settings, shares_ports: bool) -> Result<()> {
    let _logs = logs::install(settings.telemetry.log_level, settings.telemetry.log_format);
    for note in &settings.notes {
        tracing::warn!("{note}");
    }
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_stack_size(LOADER_STACK_BYTES)
        .build()
        .context("cannot start")?;
    let tracer = {
        let _current = runtime.enter();
        let options = settings.telemetry.traces.as_ref();
        options.map(Tracer::start).transpose()?
    };
    let served = runtime.block_on(serve(settings, tracer, shares_ports));
    // A name lookup that hangs must not keep the process.
    runtime.shutdown_background();
    served
}

async fn serve(settings: Settings, tracer: Option<Tracer>, shares_ports: bool) -> Result<()> {
    let Settings {
        serving,
        rules,
        store,
        deciding,
        mut telemetry,
        ..
    } = settings;
    let mut signals = Signals::install().context("cannot handle signals")?;
    let workers =
        Workers::start(serving.workers).context("cannot start the workers (WORKER_THREADS)")?;
    let ports = Ports::new(workers.clone(), serving.max_connections, shares_ports);
    let prometheus = telemetry.stats.prometheus.take();
    let reporting = Reporting::start(telemetry.stats)?;
    let has_admin = serving.tokens.has_any();
    let started = {
        let _current = workers.first().enter();
        let reporter = Reporter::new(telemetry.refusal_log.map(RefusalLog::new), has_admin);
        let builder = Builder::new(None).options(deciding);
        stores::start(
            builder.reporting(reporting.stats.clone(), reporter),
            &store,
            has_admin,
        )
    };
    let (limiter, pools) = (started.limiter.clone(), started.pools.clone());
    let admin_thread = start_thread("admin".into()).context("cannot start")?;
    let registry = Registry::new(limiter.clone(), started.exception_storage());
    let exceptions = serving.follows_exceptions.then(|| {
        let _current = admin_thread.enter();
        Follower::start(registry.clone(), has_admin)
    });
    let redis = match &store.backend {
        StoreChoice::Redis(redis) => Some(redis),
        StoreChoice::Memory | StoreChoice::Memcached(_) => None,
    };

    let publisher = Publisher::new(limiter.clone(), &pools, rules.load, rules.origin.describe());
    let may_be_broken = rules.start_without_rules;
    rules.origin.start(publisher.clone(), may_be_broken).await?;

    let service = Arc::new(Service {
        health: Health {
            limiter: limiter.clone(),
            pools: pools.clone(),
            exceptions: exceptions.clone(),
            needs_a_working_store: redis.is_some_and(|redis| redis.health_check),
            needs_rules: !rules.start_without_rules,
            needs_a_domain: rules.healthy_needs_a_domain,
            is_draining: false.into(),
        },
        limiter,
        replies: serving.replies,
        tracer,
        store_timeout: redis.and_then(|redis| redis.timeout),
        in_flight: InFlight::new(serving.max_in_flight),
    });
    let vitals = Vitals::start(
        service.clone(),
        publisher.clone(),
        serving.replica_name,
        &serving.debug,
    );
    let fleet = {
        let (_current, vitals) = (admin_thread.enter(), vitals.clone());
        let write_to = started.summary_table().filter(|_| serving.shares_summary);
        Fleet::start(
            started.limiter.clone(),
            move || vitals.replica(),
            started.summary_table(),
            write_to,
        )
    };
    let debug_port = Arc::new(DebugPort {
        service: service.clone(),
        publisher: publisher.clone(),
        exposition: reporting.exposition.clone(),
        store_description: store.backend.describe(),
        tokens: serving.tokens,
        exceptions: registry,
        counters: Counters::new(started.limiter, started.counters),
        fleet,
        admin_thread,
        vitals,
    });
    let grpc = Grpc::new(
        serving.grpc_options,
        service.clone(),
        workers,
        ports.slots.stopping.clone(),
    )
    .context("cannot serve gRPC reflection")?;

    let open = async {
        let calls = api::json::router(service.clone());
        let http = ports
            .open_http(&serving.http, "HOST and PORT", calls, true)
            .await?;
        let pages = debug_port.router();
        let debug = ports
            .open_http(&serving.debug, "DEBUG_HOST and DEBUG_PORT", pages, false)
            .await?;
        if let Some((address, path)) = prometheus {
            let page = debug_port.metrics_router(path);
            ports
                .open_http(&address, "PROMETHEUS_ADDR", page, false)
                .await?;
        }
        // Envoy does better to try another replica than to be failed by this one.
        if !rules.start_without_rules {
            publisher.first_rules().await;
        }
        if let Some(exceptions) = &exceptions {
            exceptions.first_read().await;
        }
        let grpc = ports.open_grpc(&serving.grpc, grpc).await?;
        let reload = publisher.latest();
        let lines = [
            ("gRPC", grpc.to_string()),
            ("HTTP", format!("{http} (/json, /healthcheck)")),
            ("debug", format!("{debug} (status page, /metrics)")),
            ("store", debug_port.store_description.clone()),
            (
                "rules",
                format!("{}, from {}", reload.summary, reload.source),
            ),
        ];
        announce(&lines, telemetry.log_format);
        std::future::pending().await
    };
    let startup_deadline = redis.and_then(|redis| redis.startup_deadline);
    tokio::select! {
        failure = open => return failure,
        failure = store_is_late(&pools, startup_deadline) => return Err(failure),
        () = signals.stop() => {}
    }

    tracing::info!("shutting down");
    service.health.is_draining.store(true, Relaxed);
    let drain = async {
        sleep(serving.shutdown_delay).await;
        if timeout(serving.shutdown_timeout, ports.slots.empty())
            .await
            .is_err()
        {
            tracing::warn!("connections were still open after SHUTDOWN_TIMEOUT");
        }
    };
    // A second signal means that someone is waiting.
    tokio::select! {
        () = drain => {}
        () = signals.stop() => {}
    }
    tokio::join!(debug_port.fleet.leave(), flush(reporting, service));
    Ok(())
}

fn announce(lines: &[(&str, String)], format: LogFormat) {
    let version = env!("CARGO_PKG_VERSION");
    match format {
        LogFormat::Text => {
            let lines: String = lines
                .iter()
                .map(|(name, text)| format!("  {name:<6} {text}\n"))
                .collect();
            write!(std::io::stdout(), "Headgate {version} is serving\n{lines}").ok();
        }
        // Collectors read both streams, and expect JSON on each.
        LogFormat::Json => {
            let parts: Vec<_> = lines
                .iter()
                .map(|(name, text)| format!("{name}: {text}"))
                .collect();
            tracing::info!("Headgate {version} is serving; {}", parts.join("; "));
        }
    }
}

async fn store_is_late(pools: &[Arc<Pool>], deadline: Option<Duration>) -> anyhow::Error {
    if let Some(deadline) = deadline {
        sleep(deadline).await;
        if let Some(pool) = pools.iter().find(|pool| !pool.has_worked()) {
            let late = format!(
                "Redis was not reached within REDIS_STARTUP_MAX_ELAPSED_TIME ({deadline:?})"
            );
            return match pool.problem() {
                Some(cause) => anyhow!("{late}: {cause}"),
                None => anyhow!(late),
            };
        }
    }
    std::future::pending().await
}

async fn flush(reporting: Reporting, service: Arc<Service>) {
    if timeout(FLUSH_TIMEOUT, service.limiter.flush())
        .await
        .is_err()
    {
        tracing::warn!("the last hits did not reach the store");
    }
    timeout(FLUSH_TIMEOUT, reporting.flush()).await.ok();
    tokio::task::spawn_blocking(move || service.tracer.iter().for_each(Tracer::shut_down))
        .await
        .ok();
}
