//! Who this replica is and how it fares, for its status page and for the rest of the fleet.

use std::{sync::Arc, time::Instant};

use super::history::History;
use crate::{
    admin::Replica,
    limiter::KeyFormat,
    net::Address,
    server::{api::Service, source::Publisher},
};

pub(crate) struct Vitals {
    service: Arc<Service>,
    publisher: Arc<Publisher>,
    pub(super) name: String,
    id: String,
    pub(super) started: Instant,
    pub(super) history: Arc<History>,
}

impl Vitals {
    /// Records the traffic, on the current runtime.
    pub fn start(
        service: Arc<Service>,
        publisher: Arc<Publisher>,
        name: Option<String>,
        debug_address: &Address,
    ) -> Arc<Self> {
        let (history, started) = (Arc::<History>::default(), Instant::now());
        tokio::spawn(history.clone().record(service.clone(), started));
        Arc::new(Self {
            service,
            publisher,
            name: name.unwrap_or_else(|| default_name(debug_address)),
            id: format!("{:016x}", fastrand::u64(..)),
            started,
            history,
        })
    }

    pub(super) fn has_domains(&self) -> bool {
        let active = self.service.limiter.active.load();
        active
            .as_ref()
            .is_some_and(|it| it.rules.domain_names().len() > 0)
    }

    /// After a reload, it takes as long as hashing the rules does.
    pub fn replica(&self) -> Replica {
        let (health, reload) = (&self.service.health, self.publisher.latest());
        let active = self.service.limiter.active.load_full();
        let (problem, rates) = (health.problem(), self.history.rates());
        let troubles = [
            (!health.is_store_up(), "store down"),
            (!self.has_domains(), "no rules"),
            (problem.is_some(), "unhealthy"),
            (rates.failed_calls > 0.0, "calls failing"),
            (reload.has_errors(), "rules stale"),
        ];
        let worst = troubles.into_iter().find(|(is_true, _)| *is_true);
        Replica {
            name: self.name.clone(),
            id: self.id.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            rules_hash: active.map(|it| it.rules_hash().to_owned()),
            rules: reload.summary,
            rules_loaded_at: reload.loaded_at,
            key_format: match self.service.limiter.options.key_format {
                KeyFormat::Reference => "reference".into(),
                KeyFormat::Escaped => "escaped".into(),
            },
            silent_seconds: None,
            state: worst.map_or("healthy", |(_, name)| name).into(),
            healthy: problem.is_none(),
            problem,
            uptime_seconds: self.started.elapsed().as_secs(),
            rates,
        }
    }
}

/// The port tells apart the replicas of one host.
fn default_name(debug_address: &Address) -> String {
    let host = gethostname::gethostname();
    match debug_address {
        Address::Tcp { port, .. } => format!("{}:{port}", host.display()),
        Address::Unix(_) => host.display().to_string(),
    }
}
