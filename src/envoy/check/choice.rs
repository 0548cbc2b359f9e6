//! Judges which list a filter takes on a route.

use super::checker::Checker;
use crate::{
    envoy::config::{Choice, Filter, HostLimits, Id, Lists, Shown, Way},
    yaml::Place,
};

impl<'a> Checker<'a> {
    /// Notes what a choice uses, what it hides, and the settings that it passes over.
    pub(super) fn choice(&mut self, way: Way<'a>, filter: &Filter, choice: Choice<'a>) {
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
                    "`false` is the same as unset, so the virtual host's limits apply; use \
                     `vh_rate_limits: IGNORE`"
                        .into(),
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
}
