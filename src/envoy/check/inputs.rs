//! Finds items that read what is not there when they run.

use super::{checker::Checker, shape::Sender};
use crate::{
    envoy::{
        config::{
            Change, Edit, Filter, FilterKind, HeaderCopy, Item, MetadataSource, Shown, Side,
            Source, Way,
        },
        expression::Inputs,
        seen::MetadataKey,
    },
    yaml::Place,
};

/// The filters that run on a route, before a rate-limit filter and after it.
#[derive(Clone, Copy)]
pub(super) struct Around<'f, 'a> {
    pub way: Way<'a>,
    pub earlier: &'f [&'a Filter],
    pub later: &'f [&'a Filter],
}

impl<'a> Around<'_, 'a> {
    /// The rule by which a `header_to_metadata` filter sets the metadata.
    fn copy(self, filter: &'a Filter, side: Side, key: &MetadataKey) -> Option<&'a HeaderCopy> {
        self.way.copies(filter, side).iter().find(|rule| {
            let mut targets = rule.if_present.iter().chain(&rule.if_missing);
            targets.any(|it| key.0 == [it.namespace.as_str(), &it.key])
        })
    }

    fn copy_from_response(self, key: &MetadataKey) -> Option<&'a HeaderCopy> {
        let mut filters = self.earlier.iter().chain(self.later);
        filters.find_map(|it| self.copy(it, Side::Response, key))
    }

    /// Whether setting that metadata from the request is the filter's job.
    fn is_writer(self, filter: &'a Filter, key: &MetadataKey) -> bool {
        let is_own = |namespace| key.0.first().is_some_and(|it| it == namespace);
        filter.namespace().is_some_and(is_own) || self.copy(filter, Side::Request, key).is_some()
    }

    fn may_set(self, filter: &'a Filter, key: &MetadataKey) -> bool {
        match &filter.kind {
            FilterKind::Opaque {
                namespace: None, ..
            }
            | FilterKind::Unseen { .. } => true,
            FilterKind::SetMetadata(entries) => entries.iter().any(|it| key.find(&it.0).is_some()),
            _ => self.is_writer(filter, key),
        }
    }

    /// What the router and the filters do between the two calls.
    fn request_edits(self) -> Vec<&'a Edit> {
        let filters = self
            .later
            .iter()
            .flat_map(|it| self.way.mutations(it, Side::Request));
        let router = self.way.edits(Side::Request);
        router.into_iter().chain(filters).collect()
    }
}

/// Each part of an item, with what it reads and whether the item is dropped without that.
fn readers<'i>(sender: Sender, item: &'i Item) -> Vec<(&'i Place, Inputs<'i>, bool)> {
    let formats_values = sender.formats_values() == Some(true);
    let actions = item.actions.iter().map(|it| {
        let is_needed = matches!(it.source, Source::Metadata(..)) && it.needs_value();
        (&it.place, it.inputs(formats_values), is_needed)
    });
    let addend = item
        .addend
        .iter()
        .map(|it| (&it.place, it.amount.inputs(), true));
    actions.chain(addend).collect()
}

fn is_removal(edit: &Edit) -> bool {
    matches!(edit.change, Change::Remove | Change::RemoveMatching(_))
}

impl<'a> Checker<'a> {
    pub(super) fn inputs(&mut self, sender: Sender, item: &Item, around: Around<'_, 'a>) {
        let is_script = |it: &&&Filter| {
            matches!(
                it.kind,
                FilterKind::Opaque {
                    runs_code: true,
                    ..
                }
            )
        };
        self.after_script(item, around.earlier.iter().rfind(is_script).copied());
        for (place, inputs, is_needed) in readers(sender, item) {
            if item.is_end_of_stream {
                self.edited_request(place, &inputs, around);
                self.removed_from_response(place, &inputs, around);
            } else if let Some(key) = inputs.metadata.filter(|_| is_needed) {
                self.metadata_set_later(place, key, around);
            }
        }
    }

    fn after_script(&mut self, item: &Item, script: Option<&Filter>) {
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

    /// At the end of the stream, actions see the request as it went upstream.
    fn edited_request(&mut self, place: &Place, inputs: &Inputs, around: Around<'_, 'a>) {
        let edits = around.request_edits();
        for header in &inputs.request_headers {
            let Some(edit) = edits.iter().find(|edit| edit.touches(header)) else {
                continue;
            };
            let verb = if is_removal(edit) { "removes" } else { "edits" };
            let message = format!(
                "this end-of-stream item reads `{header}`, which {} {verb} before then, so it \
                 names another counter or none; copy it with the `header_to_metadata` filter, and \
                 read that metadata",
                edit.place.short()
            );
            self.diagnostics.warn(place, message);
        }
    }

    /// The router edits a response before any filter sees it.
    fn removed_from_response(&mut self, place: &Place, inputs: &Inputs, around: Around<'_, 'a>) {
        let copy = inputs
            .metadata
            .and_then(|key| around.copy_from_response(key));
        let edits = around.way.edits(Side::Response);
        for header in inputs
            .response_headers
            .iter()
            .copied()
            .chain(copy.map(|it| it.header.as_str()))
        {
            if let Some(edit) = edits
                .iter()
                .rfind(|it| it.touches(header))
                .filter(|it| is_removal(it))
            {
                let message = format!(
                    "this item needs the response's `{header}`, which {} removes first; remove \
                     it with `remove: true` in a `header_to_metadata` filter instead",
                    edit.place.short()
                );
                self.diagnostics.warn(place, message);
            }
        }
    }

    fn metadata_set_later(&mut self, place: &Place, key: &MetadataKey, around: Around<'_, 'a>) {
        if around.way.table.shown != Shown::Whole
            || around.earlier.iter().any(|it| around.may_set(it, key))
        {
            return;
        }
        let cause = if around.copy_from_response(key).is_some() {
            "from the response, before there is one; add `apply_on_stream_done: true`".into()
        } else if let Some(filter) = around.later.iter().find(|it| around.is_writer(it, key)) {
            format!(
                "before `{}` sets it; put that filter before the rate-limit filter",
                filter.name
            )
        } else {
            return;
        };
        self.diagnostics.error(
            place,
            format!("this item is never sent, as it reads the metadata `{key}` {cause}"),
        );
    }

    /// Finds what reads the response where there is none.
    pub(super) fn timing(&mut self, item: &Item) {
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
        for action in item.actions.iter().filter(|it| it.needs_value()) {
            let (needs_response, needs_its_headers) = match &action.source {
                Source::Cel(cel) => (cel.needs_response(), cel.needs_response_headers()),
                Source::Format(format) => (format.needs_response(), false),
                Source::Metadata(source, _) => (*source == MetadataSource::Locality, false),
                Source::ResponseInput => (true, true),
                _ => continue,
            };
            if needs_its_headers {
                let message = "this item is never sent, as an action cannot read this part of the \
                    response; \
                    copy it with the `header_to_metadata` filter, and use a `metadata` action \
                    with `apply_on_stream_done: true`";
                self.diagnostics.error(&action.place, message);
            } else if needs_response && !item.is_end_of_stream {
                self.diagnostics.error(&action.place, too_early);
            }
        }
    }
}
