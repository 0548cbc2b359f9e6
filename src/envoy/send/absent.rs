//! Notes the headers that Envoy looks for in a request from a log, and does not find.

use super::stream::Stream;
use crate::envoy::{
    config::{Item, Route},
    expression::Condition,
};

impl<'c> Stream<'c> {
    pub(super) fn note_absent(&mut self, headers: impl IntoIterator<Item = &'c str>) {
        if self.request.is_logged {
            let is_absent = |name: &&str| !name.is_empty() && !self.seen.headers.has(name);
            self.absent_headers
                .extend(headers.into_iter().filter(is_absent));
        }
    }

    pub(super) fn note_absent_for(&mut self, items: impl Iterator<Item = &'c Item>, stage: u32) {
        let formats_values = self.proxy.formats_values();
        for item in items.filter(|it| it.is_for_stage(stage)) {
            let actions = item.actions.iter().map(|it| it.inputs(formats_values));
            for inputs in actions.chain(item.addend.iter().map(|it| it.amount.inputs())) {
                self.note_absent(inputs.request_headers);
                self.note_absent(inputs.response_headers);
            }
        }
    }

    /// For a route that the request would take, were it not for its headers.
    pub(super) fn note_absent_for_route(&mut self, route: &'c Route) {
        let header_of = |condition: &'c Condition| match condition {
            Condition::Header { name, .. } if !self.seen.headers.has(name) => Some(name.as_str()),
            _ => None,
        };
        let absent = Vec::from_iter(route.conditions.iter().filter_map(header_of));
        let may_hold =
            |it: &'c Condition| header_of(it).is_some() || it.holds(&self.seen) != Ok(false);
        if !absent.is_empty() && route.conditions.iter().all(may_hold) {
            self.note_absent(absent);
        }
    }
}
