//! Headgate's own metrics, and those of the process.

use std::{collections::BTreeMap, sync::LazyLock};

use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};

use super::mapping::{DEFAULT_BUCKETS, Mapped, Observer};

const ROUND_TRIP_BUCKETS: [f64; 11] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0,
];

/// Each starts at zero, so that `increase()` sees its first event.
const COUNTERS: [(&str, &str); 16] = [
    (
        "headgate_store_outages_total",
        "Times that a node of the store went down.",
    ),
    (
        "headgate_store_expiries_dropped_total",
        "Keys whose EXPIRE could not be sent again.",
    ),
    (
        "headgate_failure_mode_decisions_total",
        "Descriptors decided by BACKEND_FAILURE_MODE.",
    ),
    (
        "headgate_shed_calls_total",
        "Calls turned away because too much work was in flight.",
    ),
    (
        "headgate_expired_calls_total",
        "Calls with no caller waiting whose charges the store failed, or left unanswered for 1 s.",
    ),
    (
        "headgate_late_charges_dropped_total",
        "Releases, undos and hits to give back that never reached the store.",
    ),
    (
        "headgate_leases_expired_total",
        "Leases that ended by their lease_time, as their releases never came.",
    ),
    (
        "headgate_connections_evicted_total",
        "Idle connections closed to make room for new ones.",
    ),
    (
        "headgate_accept_errors_total",
        "Failures to accept a connection, as for want of file descriptors.",
    ),
    (
        "headgate_memory_evictions_total",
        "Live counters evicted from a full memory store.",
    ),
    (
        "headgate_memory_full_total",
        "Hits failed because the memory store held only refused clients.",
    ),
    (
        "headgate_sync_bypassed_total",
        "Hits under sync_interval that went to the store, for want of room.",
    ),
    (
        "headgate_trial_skipped_total",
        "Descriptors whose trial limits the store has failed, or had no room to wait for.",
    ),
    (
        "headgate_trial_evictions_total",
        "Live counters of trial limits evicted from a full memory store.",
    ),
    (
        "headgate_stats_overflow_total",
        "Descriptors counted under _overflow, past STATS_MAX_SERIES.",
    ),
    (
        "headgate_tls_reload_errors_total",
        "Changes to TLS files that could not be used.",
    ),
];

const GAUGES: [(&str, &str); 11] = [
    (
        "headgate_store_up",
        "1 while every node of the store takes commands.",
    ),
    (
        "headgate_store_nodes_down",
        "Nodes of the store that do not.",
    ),
    (
        "headgate_calls_in_flight",
        "Calls being decided or charged.",
    ),
    ("headgate_connections", "Open client connections."),
    ("headgate_rules", "Rules in force."),
    (
        "headgate_rules_stale",
        "1 while the latest rules have failed to load.",
    ),
    ("headgate_exceptions", "Exceptions that this replica holds."),
    (
        "headgate_exception_problems",
        "Exceptions that an edit of the rules has ended or put in doubt.",
    ),
    ("headgate_memory_keys", "Counters in the memory store."),
    (
        "headgate_sync_keys",
        "Keys decided locally under sync_interval.",
    ),
    (
        "headgate_stats_series",
        "Rule paths with stats that count towards STATS_MAX_SERIES.",
    ),
];

pub(super) fn install() -> Result<PrometheusHandle, BuildError> {
    let builder = PrometheusBuilder::new().set_buckets(&ROUND_TRIP_BUCKETS)?;
    let handle = builder.install_recorder()?;
    for (name, help) in COUNTERS {
        metrics::describe_counter!(name, help);
        metrics::counter!(name).increment(0);
    }
    for (name, help) in GAUGES {
        metrics::describe_gauge!(name, help);
        metrics::gauge!(name).set(0);
    }
    metrics::describe_counter!(
        "headgate_unmatched_descriptors_total",
        "Descriptors that reached no rule, and so were not limited."
    );
    metrics::describe_counter!(
        "headgate_trial_refusals_total",
        "Requests that were served, and that a rule's trial limits would have refused."
    );
    metrics::describe_histogram!(
        "headgate_store_round_trip_seconds",
        "The time from sending a pipeline to its last reply."
    );
    Ok(handle)
}

/// The time of a call again, under a name and in a unit that no mapping changes.
pub(super) fn call_duration() -> Mapped<'static> {
    static BUCKETS: LazyLock<Observer> =
        LazyLock::new(|| Observer::Histogram(DEFAULT_BUCKETS.into()));
    Mapped {
        name: "headgate_call_duration_seconds".into(),
        help: "The time from the start of a call to its answer.",
        labels: BTreeMap::new(),
        scale: 0.001,
        observer: &BUCKETS,
    }
}

/// The usual `process_*` metrics, as name, type and value.
pub(super) fn of_process() -> impl Iterator<Item = (&'static str, &'static str, f64)> {
    let process = metrics_process::collector::collect();
    let gauges = [
        ("process_open_fds", process.open_fds),
        ("process_max_fds", process.max_fds),
        ("process_virtual_memory_bytes", process.virtual_memory_bytes),
        (
            "process_resident_memory_bytes",
            process.resident_memory_bytes,
        ),
        ("process_start_time_seconds", process.start_time_seconds),
        ("process_threads", process.threads),
    ];
    let cpu = process
        .cpu_seconds_total
        .map(|seconds| ("process_cpu_seconds_total", "counter", seconds));
    gauges
        .into_iter()
        .filter_map(|(name, value)| Some((name, "gauge", value? as f64)))
        .chain(cpu)
}
