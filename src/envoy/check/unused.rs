//! Finds the lists, items and settings that no route puts to use.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::{checker::Checker, shape::Sender};
use crate::{
    envoy::config::{Id, Item, List, Manager, PerRoute, Proxy, RouteTable, Shown},
    yaml::suggestion,
};

/// The rate-limit filters that a route configuration meets.
#[derive(Default)]
struct Filters<'a> {
    names: HashSet<&'a str>,
    stages: HashSet<u32>,
    /// There may be more.
    has_unseen: bool,
    is_patch: bool,
}

impl<'a> Filters<'a> {
    fn add(&mut self, manager: &'a Manager, table: &RouteTable) {
        for (filter, limiter) in manager.limiters() {
            self.names.insert(&filter.name);
            self.stages.insert(limiter.stage);
        }
        self.has_unseen |= manager.has_unseen_filters;
        self.is_patch |= table.shown == Shown::Patches;
    }
}

/// A list or a per-route config, with all the filters that it meets. Istio's workloads share them.
struct Meeting<'a, T> {
    part: T,
    filters: Filters<'a>,
}

impl<'a> Checker<'a> {
    pub(super) fn unused(&mut self) {
        let mut lists = BTreeMap::<Id, Meeting<&List>>::new();
        let mut per_routes = BTreeMap::<Id, Meeting<(&str, &PerRoute)>>::new();
        for proxy in &self.config.proxies {
            for manager in proxy.chains.iter().flat_map(|it| &it.manager) {
                let table = &proxy.tables[manager.table];
                for part in table.lists().filter(|it| !it.items.is_empty()) {
                    let filters = Filters::default();
                    lists
                        .entry(part.id)
                        .or_insert(Meeting { part, filters })
                        .filters
                        .add(manager, table);
                }
                for part in table.per_routes() {
                    let filters = Filters::default();
                    per_routes
                        .entry(part.1.id)
                        .or_insert(Meeting { part, filters })
                        .filters
                        .add(manager, table);
                }
            }
            self.unused_filter_lists(proxy);
        }
        for Meeting { part, filters } in lists.into_values() {
            self.route_list(part, &filters);
        }
        for Meeting {
            part: (name, per_route),
            filters,
        } in per_routes.into_values()
        {
            self.per_route(name, per_route, &filters);
        }
        for list in &self.config.misplaced {
            self.judge_loosely(&list.items, false);
        }
        for ((place, _), message) in std::mem::take(&mut self.idle_settings) {
            if let Some(message) = message {
                self.diagnostics.warn(&place, message);
            }
        }
    }

    fn unused_filter_lists(&mut self, proxy: &'a Proxy) {
        for manager in proxy.chains.iter().flat_map(|it| &it.manager) {
            for (_, limiter) in manager.limiters() {
                let list = &limiter.list;
                if list.items.is_empty() || self.used.contains(&list.id) {
                    continue;
                }
                if proxy.tables[manager.table].shown == Shown::Whole {
                    self.unused_list(list, "has a per-route config with a list of its own");
                } else {
                    self.judge_loosely(&list.items, false);
                }
            }
        }
    }

    /// Of a route or a virtual host.
    fn route_list(&mut self, list: &'a List, filters: &Filters) {
        let unsent = list
            .items
            .iter()
            .filter(|it| !self.judged.contains_key(&it.id) && !self.is_for_local_limiter(it));
        let has_filter = |item: &&Item| {
            item.stage
                .is_some_and(|stage| filters.stages.contains(&stage))
        };
        let (hidden, stageless): (Vec<_>, Vec<_>) = unsent.partition(has_filter);
        if filters.has_unseen {
            return self.judge_loosely(hidden.into_iter().chain(stageless), true);
        }
        let mut stages = Vec::from_iter(filters.stages.iter().map(ToString::to_string));
        stages.sort_unstable();
        for item in stageless {
            let stage = item.stage.unwrap_or_default();
            let message = match stages.is_empty() {
                true => format!(
                    "this item is never sent: no rate-limit filter has its stage, {stage}, as \
                     the listener has none; add one before the router"
                ),
                false => format!(
                    "this item is never sent: no rate-limit filter has its `stage`, {stage}; set \
                     it to {}",
                    stages.join(" or ")
                ),
            };
            self.diagnostics.error(&item.place, message);
        }
        if filters.is_patch {
            self.judge_loosely(hidden, false);
        } else if !hidden.is_empty() {
            self.unused_list(list, "uses another list in its place");
        }
    }

    fn per_route(&mut self, name: &str, per_route: &'a PerRoute, filters: &Filters) {
        let list = &per_route.list;
        if self.used.contains(&per_route.id) {
            return;
        }
        if filters.has_unseen || (filters.is_patch && filters.names.contains(name)) {
            if filters.names.contains(name) {
                let message = "another patch, or a more specific one, replaces this config whole";
                self.diagnostics.note(&per_route.place, message);
            }
            let Some(domain) = &per_route.domain else {
                return self.judge_loosely(&list.items, filters.has_unseen);
            };
            self.domains.insert(&domain.name);
            for item in &list.items {
                self.send(Sender::default(), item, domain);
            }
        } else if !filters.names.contains(name) {
            let mut names = Vec::from_iter(filters.names.iter().copied());
            names.sort_unstable();
            let advice = match names[..] {
                [] => "; the listener has none".into(),
                [only] => format!("; write `{only}`"),
                _ => suggestion(name, names),
            };
            let cause = format!("no rate-limit filter is named `{name}`{advice}");
            match list.items.is_empty() {
                true => self.diagnostics.warn(
                    &per_route.place,
                    format!("this config has no effect: {cause}"),
                ),
                false => self.diagnostics.error(
                    &per_route.place,
                    format!("these items are never sent: {cause}"),
                ),
            }
        } else {
            let cause = "has a per-route config of its own, which hides this one whole";
            match &per_route.host_limits {
                _ if !list.items.is_empty() => self.unused_list(list, cause),
                Some((place, _)) => self.diagnostics.warn(
                    place,
                    format!("`vh_rate_limits` has no effect here: {}", each_route(cause)),
                ),
                None => {}
            }
        }
    }

    fn unused_list(&mut self, list: &List, cause: &str) {
        self.diagnostics.warn(
            &list.place,
            format!("no route uses this list: {}", each_route(cause)),
        );
    }

    /// Judges items whose domain is not known, by each that it may be.
    fn judge_loosely(&mut self, items: impl IntoIterator<Item = &'a Item>, may_be_any: bool) {
        let is_possible =
            |name: &&str| may_be_any || self.domains.is_empty() || self.domains.contains(name);
        let mut domains = Vec::from_iter(self.rules.domain_names().filter(is_possible));
        domains.sort_unstable();
        for item in items {
            for domain in &domains {
                self.judge(Sender::default(), item, domain);
            }
            self.forgive_partial_fit(item);
        }
    }
}

fn each_route(cause: &str) -> String {
    format!("each route that it is for {cause}, turns the filter off, or has no cluster")
}
