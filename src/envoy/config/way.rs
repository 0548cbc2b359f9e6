//! Which domain and which lists a rate-limit filter takes on a route.

use super::{
    edit::{Edit, HeaderCopy, Side},
    filter::{Domain, Filter, FilterKind, HostLimits, Limiter, PerFilterConfig, PerRoute},
    item::{Item, List},
    route::{Level, Route, RouteTable, Target, VirtualHost},
};

/// A route, with all that it inherits from.
#[derive(Clone, Copy)]
pub(in crate::envoy) struct Way<'c> {
    pub table: &'c RouteTable,
    pub host: &'c VirtualHost,
    pub route: &'c Route,
    /// `None` where Envoy answers by itself.
    pub target: Option<&'c Target>,
}

#[derive(Clone, Copy)]
pub(in crate::envoy) struct Choice<'c> {
    pub domain: &'c Domain,
    pub per_route: Option<&'c PerRoute>,
    pub lists: Lists<'c>,
}

#[derive(Clone, Copy)]
pub(in crate::envoy) enum Lists<'c> {
    PerRoute(&'c List),
    Filter(&'c List),
    /// The route's own, and its virtual host's unless that is left out.
    Route(&'c List, Option<&'c List>),
}

impl<'c> Lists<'c> {
    pub fn iter(self) -> impl Iterator<Item = &'c List> {
        let (first, second) = match self {
            Self::PerRoute(list) | Self::Filter(list) => (list, None),
            Self::Route(own, of_host) => (own, of_host),
        };
        [first].into_iter().chain(second)
    }

    pub fn items(self) -> impl Iterator<Item = &'c Item> {
        self.iter().flat_map(|list| &list.items)
    }
}

impl<'c> Way<'c> {
    /// One for each of the route's clusters, and at least one.
    pub fn all(
        table: &'c RouteTable,
        host: &'c VirtualHost,
        route: &'c Route,
    ) -> impl Iterator<Item = Self> {
        let none = route.targets.is_empty().then_some(None);
        let targets = route.targets.iter().map(Some).chain(none);
        targets.map(move |target| Self {
            table,
            host,
            route,
            target,
        })
    }

    /// The most specific first.
    fn levels(self) -> impl DoubleEndedIterator<Item = &'c Level> {
        let own = self.target.map(|target| &target.level).into_iter();
        own.chain([&self.route.level, &self.host.level, &self.table.level])
    }

    /// What each level says to a filter, the most specific first.
    pub fn configs(self, filter: &Filter) -> impl DoubleEndedIterator<Item = &'c PerFilterConfig> {
        self.levels().filter_map(|level| {
            let entry = level.per_filter.iter().rfind(|it| it.name == filter.name)?;
            Some(&entry.config)
        })
    }

    pub fn runs(self, filter: &Filter) -> bool {
        match self.configs(filter).next() {
            Some(config) => !matches!(config, PerFilterConfig::Disabled),
            None => !filter.is_disabled,
        }
    }

    /// The rate-limit filter's per-route configs. The first hides the others whole.
    pub fn per_routes(self, filter: &Filter) -> impl Iterator<Item = &'c PerRoute> {
        self.configs(filter).filter_map(|config| match config {
            PerFilterConfig::Limiter(per_route) => Some(&**per_route),
            _ => None,
        })
    }

    /// What the router does, in order.
    pub fn edits(self, side: Side) -> Vec<&'c Edit> {
        let rewrites = self.route.rewrites.iter().filter(|_| side == Side::Request);
        self.level_edits(side).chain(rewrites).collect()
    }

    /// Those before the route's own rewrites.
    pub fn level_edits(self, side: Side) -> impl Iterator<Item = &'c Edit> {
        let mut levels = Vec::from_iter(self.levels());
        if self.table.most_specific_edit_wins {
            // A weighted cluster's come first either way.
            let first_shared = usize::from(self.target.is_some());
            levels[first_shared..].reverse();
        }
        levels
            .into_iter()
            .flat_map(move |level| level.edits.of(side))
    }

    /// What a `header_mutation` filter does, in order.
    pub fn mutations(self, filter: &'c Filter, side: Side) -> Vec<&'c Edit> {
        let FilterKind::HeaderMutation {
            edits,
            most_specific_wins,
        } = &filter.kind
        else {
            return Vec::new();
        };
        let mut levels = Vec::from_iter(self.configs(filter).filter_map(|it| match it {
            PerFilterConfig::HeaderMutation(edits) => Some(edits.of(side)),
            _ => None,
        }));
        if *most_specific_wins {
            levels.reverse();
        }
        edits
            .of(side)
            .iter()
            .chain(levels.into_iter().flatten())
            .collect()
    }

    /// The rules of a `header_to_metadata` filter. A route's replace its own.
    pub fn copies(self, filter: &'c Filter, side: Side) -> &'c [HeaderCopy] {
        let FilterKind::HeaderToMetadata(own) = &filter.kind else {
            return &[];
        };
        let of_route = self.configs(filter).find_map(|config| match config {
            PerFilterConfig::HeaderToMetadata(copies) => Some(copies),
            _ => None,
        });
        of_route.unwrap_or(own).of(side)
    }

    pub fn choose(self, filter: &Filter, limiter: &'c Limiter) -> Choice<'c> {
        let per_route = self.per_routes(filter).next();
        let own_domain = per_route.and_then(|it| it.domain.as_ref());
        let lists = match per_route {
            Some(per_route) if !per_route.list.items.is_empty() => Lists::PerRoute(&per_route.list),
            _ if !limiter.list.items.is_empty() => Lists::Filter(&limiter.list),
            _ => {
                let of_host = self.takes_host_list(per_route).then_some(&self.host.list);
                Lists::Route(&self.route.list, of_host)
            }
        };
        Choice {
            domain: own_domain.unwrap_or(&limiter.domain),
            per_route,
            lists,
        }
    }

    fn takes_host_list(self, per_route: Option<&PerRoute>) -> bool {
        if matches!(self.route.includes_host_limits, Some((_, true))) {
            return true;
        }
        match per_route.and_then(|it| it.host_limits.as_ref()) {
            Some((_, HostLimits::Include)) => true,
            Some((_, HostLimits::Ignore)) => false,
            // Any item hides them, even one of another stage.
            Some((_, HostLimits::Override)) | None => self.route.list.items.is_empty(),
        }
    }

    /// The virtual host's lists that a choice leaves out, and does not repeat.
    pub fn hidden_lists(self, filter: &Filter, choice: Choice) -> impl Iterator<Item = &'c List> {
        let inherited = self.per_routes(filter).skip(1).map(|it| &it.list);
        let is_chosen = move |list: &List| choice.lists.iter().any(|it| it.id == list.id);
        let is_repeated = move |item: &Item| choice.lists.items().any(|it| it.is_like(item));
        let lists = [&self.host.list].into_iter().chain(inherited);
        lists.filter(move |list| !is_chosen(list) && !list.items.iter().all(is_repeated))
    }
}
