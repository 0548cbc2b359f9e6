//! Follows each route through each rate-limit filter, and judges what it sends together.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::{
    checker::{Checker, MOST_SENDS, Sent},
    inputs::Around,
    listing::{ListedDescriptor, ListedRoute},
    shape::Sender,
};
use crate::{
    envoy::{
        config::{
            Chain, Domain, Filter, FilterKind, Manager, Proxy, Route, Shown, VirtualHost, Way,
        },
        expression::{Condition, TextTest},
    },
    rules::NodeId,
    yaml::Place,
};

impl<'a> Checker<'a> {
    pub(super) fn chains(&mut self, proxy: &'a Proxy) {
        // Istio gives many chains of one listener the same filters and routes.
        let mut seen = HashSet::default();
        for chain in &proxy.chains {
            for (_, limiter) in &chain.connection_limiters {
                let sender = Sender {
                    proxy: Some(proxy),
                    ..Sender::default()
                };
                self.filter(proxy, None, limiter);
                let sent = limiter
                    .list
                    .items
                    .iter()
                    .map(|item| self.send(sender, item, &limiter.domain));
                let sent = Vec::from_iter(sent);
                self.list(chain, None, &limiter.place, &sent);
            }
            let Some(manager) = &chain.manager else {
                continue;
            };
            let limiters = Vec::from_iter(manager.limiters());
            let likeness = limiters.iter().map(|(filter, it)| {
                (
                    &filter.name,
                    filter.is_disabled,
                    &it.domain.name,
                    it.stage,
                    it.list.id,
                )
            });
            if !limiters.is_empty() && seen.insert((manager.table, Vec::from_iter(likeness))) {
                self.routes(proxy, chain, manager);
            }
        }
    }

    fn routes(&mut self, proxy: &'a Proxy, chain: &Chain, manager: &'a Manager) {
        let table = &proxy.tables[manager.table];
        let names_domains = table.per_routes().any(|(_, it)| it.domain.is_some());
        for (_, limiter) in manager.limiters() {
            self.filter(proxy, Some(manager), limiter);
            // Routes that are not shown most likely send it.
            if table.shown != Shown::Whole && !names_domains {
                self.domain(&limiter.domain);
            }
        }
        self.unlimited_upgrades(manager);
        for host in table.hosts() {
            if table.shown == Shown::Whole {
                self.shadowed_routes(host);
            }
            for route in &host.routes {
                let mut all = Vec::new();
                for way in Way::all(table, host, route) {
                    let sent = self.way(proxy, manager, way);
                    self.leases(proxy, way, &sent);
                    self.parents(&sent);
                    all.extend(sent);
                }
                if self.sends_left == 0 {
                    let message = format!(
                        "the routes send more than the limit of {MOST_SENDS} descriptors in all, \
                         so they are not checked"
                    );
                    return self
                        .diagnostics
                        .error(&Place::whole(table.place.file.clone()), message);
                }
                if table.shown == Shown::Whole || !all.is_empty() {
                    self.list(
                        chain,
                        Way::all(table, host, route).next(),
                        &route.place,
                        &all,
                    );
                }
                if table.shown == Shown::Whole && all.is_empty() && !route.targets.is_empty() {
                    let message = format!(
                        "the route `{}` sends nothing, and so has no limit",
                        route.label()
                    );
                    self.diagnostics.note(&route.place, message);
                }
            }
        }
    }

    /// The first route that matches is taken, even if a later one is more specific.
    fn shadowed_routes(&mut self, host: &VirtualHost) {
        let mut prefixes = HashMap::<&str, &Route>::default();
        for route in &host.routes {
            let Some(Condition::Path(matcher)) = route.conditions.first() else {
                continue;
            };
            let (TextTest::Prefix(path) | TextTest::Segments(path) | TextTest::Exact(path)) =
                &matcher.test
            else {
                continue;
            };
            let longest = if matcher.ignore_case {
                path.len().min(1)
            } else {
                path.len()
            };
            if let Some(earlier) = (0..=longest).find_map(|end| prefixes.get(path.get(..end)?)) {
                let message = format!(
                    "no request takes the route `{}`, as `{}` comes first; move it up",
                    route.label(),
                    earlier.label()
                );
                // The list of a route that forwards nothing has a warning already.
                match route.has_own_items() && !route.targets.is_empty() {
                    true => self.diagnostics.warn(&route.place, message),
                    false => self.diagnostics.note(&route.place, message),
                }
            } else if matches!(matcher.test, TextTest::Prefix(_))
                && route.conditions.len() == 1
                && route.share.is_none()
            {
                prefixes.insert(path, route);
            }
        }
    }

    fn way(&mut self, proxy: &'a Proxy, manager: &'a Manager, way: Way<'a>) -> Vec<Sent<'a>> {
        let runs = |filter: &&Filter| way.target.is_some() && way.runs(filter);
        let filters = Vec::from_iter(manager.filters.iter().filter(runs));
        let mut sender = Sender {
            proxy: Some(proxy),
            way: Some(way),
            may_lack_query: way.route.is_grpc,
        };
        let mut sent = Vec::new();
        for (position, filter) in filters.iter().enumerate() {
            sender.may_lack_query |= matches!(
                filter.kind,
                FilterKind::Opaque {
                    names_path: true,
                    ..
                }
            );
            let FilterKind::Limiter(limiter) = &filter.kind else {
                continue;
            };
            let choice = way.choose(filter, limiter);
            self.choice(way, filter, choice);
            let (earlier, later) = filters.split_at(position);
            let items = choice
                .lists
                .items()
                .filter(|it| it.is_for_stage(limiter.stage));
            for item in items.take(self.sends_left) {
                self.sends_left -= 1;
                sent.push(self.send(sender, item, choice.domain));
                self.inputs(
                    sender,
                    item,
                    Around {
                        way,
                        earlier,
                        later,
                    },
                );
            }
        }
        sent
    }

    pub(super) fn domain(&mut self, domain: &'a Domain) {
        if self.rules.domain(&domain.name).is_none() {
            let why = || self.rules.why_no_domain(&domain.name);
            let cause = self.unknown_domains.entry(&domain.name).or_insert_with(why);
            self.diagnostics.error(
                &domain.place,
                format!("this domain has no rules, so nothing is limited: {cause}"),
            );
        }
    }

    /// People expect a nested rule to count against its parent too.
    fn parents(&mut self, sent: &[Sent]) {
        for each in sent {
            let is_sent = |rule: &NodeId| sent.iter().any(|it| it.reached.has(*rule));
            if let Some(parent) = each.reached.passed_limits.iter().find(|it| !is_sent(it)) {
                let message = format!(
                    "the limit of the parent rule `{}` does not apply to this item, as only the \
                     rule that its last entry reaches does; \
                     for both, add an item that ends there",
                    self.rules.label(*parent)
                );
                self.diagnostics.note(&each.item.place, message);
            }
        }
    }

    fn list(&mut self, chain: &Chain, way: Option<Way>, place: &Place, sent: &[Sent]) {
        // Weighted clusters mostly send the same.
        let mut seen = HashSet::default();
        let distinct = sent
            .iter()
            .filter(|it| seen.insert((it.item.id, Rc::as_ptr(&it.reached))));
        self.listing.push(ListedRoute {
            listener: chain.listener.clone(),
            virtual_host: way.map(|it| it.host.name.clone()),
            route: way.map(|it| it.route.label()),
            source: place.short(),
            sends: distinct
                .map(|it| ListedDescriptor::new(self.rules, it.domain, it.item, &it.reached))
                .collect(),
        });
    }
}
