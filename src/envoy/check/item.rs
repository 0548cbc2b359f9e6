//! Judges one item: whether it can be sent, what it reaches, and how a request gets round it.

use std::rc::Rc;

use super::{
    checker::{Checker, Judged, Sent},
    shape::Sender,
};
use crate::{
    envoy::{
        config::{
            Action, Change, Domain, Filter, FilterKind, Item, METHOD_NAME, MetadataSource,
            OwnLimit, Source,
        },
        expression::{Condition, HeaderTest, TextTest},
    },
    rules::Reached,
};

/// The reason for each miss is a search of its level.
const MOST_EXPLAINED: usize = 50;

const DEPRECATED_METADATA: &str =
    "envoy.deprecated_features:envoy.config.route.v3.RateLimit.Action.dynamic_metadata";
const ALL_DEPRECATED: &str = "envoy.features.enable_all_deprecated_features";

impl<'a> Checker<'a> {
    pub(super) fn send(
        &mut self,
        sender: Sender<'a>,
        item: &'a Item,
        domain: &'a Domain,
    ) -> Sent<'a> {
        if !self.is_for_local_limiter(item) {
            self.domain(domain);
        }
        Sent {
            item,
            domain: &domain.name,
            reached: self.judge(sender, item, &domain.name),
        }
    }

    pub(super) fn judge(&mut self, sender: Sender, item: &'a Item, domain: &'a str) -> Rc<Reached> {
        if !self.judged.contains_key(&item.id) {
            self.timing(item);
            self.sources(sender, item);
        }
        let key = (domain, sender.shape(item));
        let reached = match self.reached.get(&key) {
            Some(reached) => reached.clone(),
            None => {
                let reached = Rc::new(self.reach.of(domain, &key.1));
                self.reached.insert(key.clone(), reached.clone());
                reached
            }
        };
        let judged = self.judged.entry(item.id).or_insert(Judged {
            item,
            fits: false,
            miss: None,
        });
        judged.fits |= reached.is_whole;
        if !reached.is_whole && judged.miss.is_none() && self.rules.domain(domain).is_some() {
            judged.miss = Some(key);
        }
        // The same ends have been noted for this item, on an earlier route.
        if self.noted.insert((item.id, Rc::as_ptr(&reached))) {
            self.note_uses(item, &reached);
            self.query_string(item, &reached);
        }
        reached
    }

    pub(super) fn unmatched_items(&mut self) {
        let mut all = Vec::from_iter(std::mem::take(&mut self.judged).into_values());
        all.sort_unstable_by_key(|it| it.item.id);
        let mut searches = 0..MOST_EXPLAINED;
        for Judged { item, fits, miss } in all {
            let has_own_limit = match &item.limit {
                Some(OwnLimit::Constant(limit)) => limit.unit.is_some(),
                other => other.is_some(),
            };
            let Some((domain, shape)) = miss.filter(|_| !has_own_limit) else {
                continue;
            };
            let reasons = match searches.next() {
                Some(_) => self.reach.why_none(domain, &shape),
                None => "mend those before it to see why".into(),
            };
            if self.is_for_local_limiter(item) {
                let message = format!(
                    "this item reaches no rule in the domain `{domain}`, and seems meant for Envoy's local limiter"
                );
                self.diagnostics.note(&item.place, message);
            } else if fits {
                let message = format!(
                    "on some routes this item reaches no rule in the domain `{domain}`: {reasons}"
                );
                self.diagnostics.note(&item.place, message);
            } else {
                let message =
                    format!("this item can reach no rule in the domain `{domain}`: {reasons}");
                self.diagnostics.error(&item.place, message);
            }
        }
    }

    /// For an item that was tried in domains which it may not be sent in.
    pub(super) fn forgive_partial_fit(&mut self, item: &Item) {
        if let Some(judged) = self.judged.get_mut(&item.id).filter(|it| it.fits) {
            judged.miss = None;
        }
    }

    pub(super) fn is_for_local_limiter(&self, item: &Item) -> bool {
        let fits = |keys: &Vec<String>| {
            keys.iter()
                .all(|key| item.actions.iter().any(|it| it.key == *key))
                && item
                    .actions
                    .iter()
                    .all(|it| it.may_skip() || keys.contains(&it.key))
        };
        item.stage.is_some() && self.config.local_descriptors.iter().any(fits)
    }

    /// Finds what reads the response where there is none.
    fn timing(&mut self, item: &Item) {
        let too_early = "this item is never sent, as it reads the response before there is one; \
            add `apply_on_stream_done: true`";
        if let Some(addend) = &item.addend
            && !item.is_end_of_stream
        {
            if addend.amount.needs_response() {
                self.diagnostics.error(&addend.place, too_early);
            } else if addend.amount.is_zero_until_response() {
                let message = "this addend is always 0, as it reads the response before there is one; \
                    add `apply_on_stream_done: true`";
                self.diagnostics.error(&addend.place, message);
            }
        }
        for action in item
            .actions
            .iter()
            .filter(|it| !it.skips && it.default.is_none())
        {
            let (needs_response, needs_its_headers) = match &action.source {
                Source::Cel(cel) => (cel.needs_response(), cel.needs_response_headers()),
                Source::Format(format) => (format.needs_response(), false),
                Source::Metadata(source, _) => (*source == MetadataSource::Locality, false),
                Source::ResponseInput => (true, true),
                _ => continue,
            };
            if needs_its_headers {
                let message = "this item is never sent, as an action cannot read this part of the response; \
                    copy it with the `header_to_metadata` filter, and use a `metadata` action with `apply_on_stream_done: true`";
                self.diagnostics.error(&action.place, message);
            } else if needs_response && !item.is_end_of_stream {
                self.diagnostics.error(&action.place, too_early);
            }
        }
    }

    /// Says which values cannot be known, and which requests escape.
    fn sources(&mut self, sender: Sender, item: &Item) {
        for action in &item.actions {
            let key = &action.key;
            let anything = |origin: &str| {
                format!(
                    "the value of `{key}` comes from {origin}, and so may be anything, or be missing"
                )
            };
            let message = match &action.source {
                Source::Metadata(_, name) => anything(&format!("the metadata `{name}`")),
                Source::Cel(cel) => anything(&format!("the CEL expression `{}`", cel.written)),
                Source::Other(name) => anything(&format!("the extension `{name}`")),
                Source::Format(format) if format.is_computed() => anything(&format!("`{}`", format.written)),
                Source::FormatIfEnabled(format) if format.constant().is_none() => match sender.formats_values() {
                    Some(true) if format.is_computed() => anything(&format!("`{}`", format.written)),
                    Some(true) => continue,
                    _ => format!("Envoy sends `{}` as those very characters, unless a runtime flag makes it a format", format.written),
                },
                Source::Header(name) | Source::HeaderInput(name) if name.starts_with(':') || name == METHOD_NAME => continue,
                Source::Header(_) | Source::HeaderInput(_) | Source::Parameter(_) | Source::ParameterInput(_) | Source::JwtClaim(_)
                    if action.default.is_none() =>
                {
                    let effect = if action.skips { "sends a shorter descriptor" } else { "escapes this item" };
                    format!("a request with no {} {effect}", action.source.describe())
                }
                _ if tests_whole_path(action) => {
                    "`:path` holds the query, so a query string escapes this exact match; use a prefix or a regex".into()
                }
                _ => continue,
            };
            self.diagnostics.note(&action.place, message);
        }
        if let Some(addend) = item.addend.as_ref().filter(|it| it.amount.is_computed()) {
            let message = format!(
                "this addend comes from `{}`, and so may be anything; with no number, the descriptor is dropped",
                addend.amount.written
            );
            self.diagnostics.note(&addend.place, message);
        }
        let runtime = sender
            .proxy
            .and_then(|it| it.runtime())
            .filter(|it| !it.has_unseen_layer);
        for action in item
            .actions
            .iter()
            .filter(|it| it.kind == "dynamic_metadata" && item.stage.is_some())
        {
            let message = "Envoy refuses the deprecated action `dynamic_metadata`, unless its runtime allows it; use `metadata`";
            match runtime {
                Some(runtime)
                    if runtime.is_on(DEPRECATED_METADATA) || runtime.is_on(ALL_DEPRECATED) => {}
                Some(_) => self.diagnostics.warn(&action.place, message),
                None => self.diagnostics.note(&action.place, message),
            }
        }
    }

    pub(super) fn after_script(&mut self, item: &Item, script: Option<&Filter>) {
        let Some(Filter { name, .. }) = script else {
            return;
        };
        for action in &item.actions {
            if let Source::Header(header) | Source::HeaderInput(header) = &action.source {
                let message = format!("`{name}` runs first, and may set `{header}` to anything");
                self.diagnostics.note(&action.place, message);
            }
        }
    }

    fn query_string(&mut self, item: &Item, reached: &Reached) {
        let Some((position, rule)) = reached.escaped_by_query else {
            return;
        };
        let (action, node) = (&item.actions[position], self.rules.node(rule));
        let message = format!(
            "`:path` holds the query string, so a request with one escapes the rule `{}` ({}): it gets a new counter, or no match; \
             add `keys: {{{}: {{normalize_path: true}}}}` to the rules",
            self.rules.label(rule),
            node.place.short(),
            action.key
        );
        self.diagnostics.warn(&action.place, message);
    }

    /// At the end of the stream, actions see the request as it went upstream.
    pub(super) fn edited_inputs(
        &mut self,
        sender: Sender<'a>,
        item: &Item,
        later_filters: &'a [Filter],
    ) {
        let Some(way) = sender.way else { return };
        let mut edits = way.edits();
        for filter in later_filters.iter().filter(|it| way.runs(it)) {
            if let FilterKind::HeaderMutation { .. } = filter.kind {
                edits.extend(way.mutations(filter));
            }
        }
        let formats_values = sender.formats_values() == Some(true);
        let mut readers = Vec::from_iter(
            item.actions
                .iter()
                .map(|it| (&it.place, it.inputs(formats_values))),
        );
        readers.extend(item.addend.iter().map(|it| (&it.place, it.amount.inputs())));
        for (place, inputs) in readers {
            for header in inputs.request_headers {
                let Some(edit) = edits.iter().find(|edit| edit.touches(header)) else {
                    continue;
                };
                let verb = if matches!(edit.change, Change::Remove | Change::RemoveMatching(_)) {
                    "removes"
                } else {
                    "edits"
                };
                let message = format!(
                    "this end-of-stream item reads `{header}`, which {} {verb} before then, so it names another counter or none; \
                     copy it with the `header_to_metadata` filter, and read that metadata",
                    edit.place.short()
                );
                self.diagnostics.warn(place, message);
            }
        }
    }
}

fn tests_whole_path(action: &Action) -> bool {
    action.expects_match
        && action.conditions.iter().any(|condition| match condition {
            Condition::Header {
                name,
                test: HeaderTest::Text(matcher),
                invert: false,
                ..
            } => {
                name == ":path"
                    && matches!(&matcher.test, TextTest::Exact(path) if !path.contains('?'))
            }
            _ => false,
        })
}
