//! What there is to say of a rate-limit filter, whatever its routes.

use super::checker::Checker;
use crate::envoy::config::{Filter, FilterKind, Limiter, Manager, Proxy, Shown};

impl<'a> Checker<'a> {
    pub(super) fn filter(
        &mut self,
        proxy: &Proxy,
        manager: Option<&Manager>,
        limiter: &'a Limiter,
    ) {
        self.domains.insert(&limiter.domain.name);
        let mut note = |message: &str| self.diagnostics.note(&limiter.place, message);
        if proxy.share(&limiter.enabled) == 0.0 {
            note("this filter is enabled for no request, until the runtime says otherwise");
        } else if proxy.share(&limiter.enforced) == 0.0 {
            note("this filter enforces no refusal, until the runtime says otherwise");
        }
        let is_whole = manager.filter(|it| proxy.tables[it.table].shown != Shown::Patches);
        if limiter.only_internal == Some(true)
            && is_whole.is_some_and(|it| it.arrival.internal_ranges.is_empty())
        {
            note(
                "`request_type: internal` takes no request, as none is internal without an \
                 `internal_address_config`",
            );
        }
        match &limiter.cluster {
            Some(name) if proxy.lacks_cluster(name) => note(&format!(
                "this filter calls the cluster `{name}`, which the files do not have; without it, \
                 no call is made"
            )),
            Some(name) if proxy.http1_clusters.contains(name) => self.diagnostics.warn(
                &limiter.place,
                format!(
                    "this filter calls the cluster `{name}`, which lacks HTTP/2, so every call fails; \
                     give that cluster `http2_protocol_options`"
                ),
            ),
            _ => {}
        }
    }

    pub(super) fn unlimited_upgrades(&mut self, manager: &Manager) {
        let may_limit = |it: &Filter| {
            matches!(
                it.kind,
                FilterKind::Limiter(_) | FilterKind::FaultyLimiter | FilterKind::Unseen { .. }
            )
        };
        for upgrade in &manager.upgrades {
            if !upgrade.filters.is_empty() && !upgrade.filters.iter().any(may_limit) {
                let message = format!(
                    "a request that upgrades to `{}` has no limit, as these filters run in place \
                     of the listener's",
                    upgrade.protocol
                );
                self.diagnostics.note(&upgrade.place, message);
            }
        }
    }
}
