//! Follows each route through each rate-limit filter, and judges what it sends together.

use std::rc::Rc;

use foldhash::HashSet;

use super::{
    checker::{Checker, MOST_SENDS, Sent},
    listing::{ListedDescriptor, ListedRoute},
    shape::Sender,
};
use crate::{
    envoy::config::{
        Chain, Choice, Domain, Filter, FilterKind, HostLimits, Id, Limiter, Lists, Manager, Proxy,
        Shown, Way,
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
                    way: None,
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

    /// What there is to say of a filter, whatever its routes.
    fn filter(&mut self, proxy: &Proxy, manager: Option<&Manager>, limiter: &'a Limiter) {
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
                "`request_type: internal` takes no request, as none is internal without an `internal_address_config`",
            );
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
        for host in table.hosts() {
            for route in &host.routes {
                let mut all = Vec::new();
                for way in Way::all(table, host, route) {
                    let sent = self.way(proxy, manager, way);
                    self.leases(&sent);
                    self.parents(&sent);
                    all.extend(sent);
                }
                if self.sends_left == 0 {
                    let message = format!(
                        "the routes send more than the limit of {MOST_SENDS} descriptors in all, so they are not checked"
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

    fn way(&mut self, proxy: &'a Proxy, manager: &'a Manager, way: Way<'a>) -> Vec<Sent<'a>> {
        let sender = Sender {
            proxy: Some(proxy),
            way: Some(way),
        };
        let (mut sent, mut script) = (Vec::new(), None);
        for (position, filter) in manager.filters.iter().enumerate() {
            let limiter = match &filter.kind {
                _ if way.target.is_none() || !way.runs(filter) => continue,
                FilterKind::Limiter(limiter) => limiter,
                FilterKind::Opaque { runs_code: true } => {
                    script = Some(filter);
                    continue;
                }
                _ => continue,
            };
            let choice = way.choose(filter, limiter);
            self.choice(way, filter, choice);
            for item in choice
                .lists
                .items()
                .filter(|it| it.stage.is_none_or(|own| own == limiter.stage))
            {
                if self.sends_left == 0 {
                    break;
                }
                self.sends_left -= 1;
                sent.push(self.send(sender, item, choice.domain));
                self.after_script(item, script);
                if item.is_end_of_stream {
                    self.edited_inputs(sender, item, &manager.filters[position..]);
                }
            }
        }
        sent
    }

    /// Notes what a choice uses, what it hides, and the settings that it passes over.
    fn choice(&mut self, way: Way<'a>, filter: &Filter, choice: Choice<'a>) {
        self.used.extend(choice.lists.iter().map(|list| list.id));
        self.used.extend(choice.per_route.map(|it| it.id));
        self.domains.insert(&choice.domain.name);
        let hidden = way.hidden_lists(filter, choice).next();
        if let Some(list) = hidden.filter(|_| way.table.shown == Shown::Whole) {
            let (route, list) = (way.route.label(), list.place.short());
            let message = format!("the route `{route}` hides its virtual host's limits, at {list}");
            self.diagnostics.note(&way.route.place, message);
        }

        let winner = match choice.lists {
            Lists::PerRoute(list) | Lists::Filter(list) => Some(format!(
                "the `rate_limits` at {} are used alone; repeat there the items that should apply",
                list.place.short()
            )),
            Lists::Route(..) => None,
        };
        let is_included = matches!(way.route.includes_host_limits, Some((_, true)));
        if let Some(per_route) = choice.per_route
            && let Some((place, setting)) = &per_route.host_limits
        {
            let cause = match setting {
                _ if winner.is_some() => winner.clone(),
                HostLimits::Ignore if is_included => {
                    Some("`include_vh_rate_limits` overrules it; remove that".into())
                }
                HostLimits::Include if way.host.list.items.is_empty() => hidden.map(|list| {
                    format!(
                        "this config hides the one with the `rate_limits` at {}; repeat them here",
                        list.place.short()
                    )
                }),
                _ => None,
            };
            self.note_effect(place, per_route.id, "vh_rate_limits", cause);
        }
        if let Some((place, _)) = &way.route.includes_host_limits {
            let cause = match choice.lists {
                _ if is_included => winner,
                Lists::Route(_, Some(list)) if !list.items.is_empty() => Some(
                    "`false` is the same as unset, so the virtual host's limits apply; use `vh_rate_limits: IGNORE`".into(),
                ),
                _ => None,
            };
            self.note_effect(place, Id::default(), "include_vh_rate_limits", cause);
        }
    }

    /// `cause` is why a setting has no effect on one route. It is reported if it has none on any.
    fn note_effect(&mut self, place: &Place, owner: Id, name: &str, cause: Option<String>) {
        let message = cause.map(|cause| format!("`{name}` has no effect here: {cause}"));
        let kept = self
            .idle_settings
            .entry((place.clone(), owner))
            .or_insert(message.clone());
        if message.is_none() {
            *kept = None;
        }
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

    fn leases(&mut self, sent: &[Sent]) {
        let leased = |sent: &Sent| {
            Vec::from_iter(
                sent.reached
                    .ends
                    .iter()
                    .filter(|it| it.is_lease)
                    .map(|it| it.rule),
            )
        };
        let releases = sent
            .iter()
            .filter(|it| it.item.is_refund() && it.item.is_end_of_stream);
        let released: HashSet<NodeId> = releases.flat_map(leased).collect();
        for take in sent.iter().filter(|it| !it.item.is_refund()) {
            let is_held = |rule: &NodeId| {
                self.rules.node(*rule).policy().is_some() && !released.contains(rule)
            };
            if let Some(rule) = leased(take).into_iter().find(is_held) {
                let message = format!(
                    "this item takes a lease of `{}`, which nothing releases, so it is held for all its `lease_time`; \
                     add an item with the same actions, `apply_on_stream_done: true` and \
                     `hits_addend: {{number: 1, is_negative_hits: true}}`",
                    self.rules.label(rule)
                );
                self.diagnostics.error(&take.item.place, message);
            }
        }
    }

    /// People expect a nested rule to count against its parent too.
    fn parents(&mut self, sent: &[Sent]) {
        for each in sent {
            let is_sent = |rule: &NodeId| sent.iter().any(|it| it.reached.has(*rule));
            if let Some(parent) = each.reached.passed_limits.iter().find(|it| !is_sent(it)) {
                let message = format!(
                    "the limit of the parent rule `{}` does not apply to this item, as only the rule that its last entry reaches does; \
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
