//! Says which of an item's values cannot be known, and which requests get round it.

use super::{checker::Checker, shape::Sender};
use crate::envoy::{
    config::{Action, Item, METHOD_NAME, Source},
    expression::{Condition, HeaderTest, TextTest},
};

const DEPRECATED_METADATA: &str =
    "envoy.deprecated_features:envoy.config.route.v3.RateLimit.Action.dynamic_metadata";
const ALL_DEPRECATED: &str = "envoy.features.enable_all_deprecated_features";

impl Checker<'_> {
    pub(super) fn sources(&mut self, sender: Sender, item: &Item) {
        for action in &item.actions {
            if let Some(message) = note_on(action, sender.formats_values() == Some(true)) {
                self.diagnostics.note(&action.place, message);
            }
            if action.kind == "dynamic_metadata" && item.stage.is_some() {
                self.deprecated(sender, action);
            }
        }
        if let Some(addend) = item.addend.as_ref().filter(|it| it.amount.is_computed()) {
            let message = format!(
                "this addend comes from `{}`, and so may be anything; with no number, the \
                 descriptor is dropped",
                addend.amount.written
            );
            self.diagnostics.note(&addend.place, message);
        }
    }

    fn deprecated(&mut self, sender: Sender, action: &Action) {
        let message = "Envoy refuses the deprecated action `dynamic_metadata`, unless its \
            runtime allows it; use `metadata`";
        match sender.proxy.and_then(|it| it.runtime()) {
            Some(it) if it.is_on(DEPRECATED_METADATA) || it.is_on(ALL_DEPRECATED) => {}
            Some(it) if !it.has_unseen_layer => self.diagnostics.warn(&action.place, message),
            _ => self.diagnostics.note(&action.place, message),
        }
    }
}

fn note_on(action: &Action, formats_values: bool) -> Option<String> {
    let origin = match &action.source {
        Source::Metadata(_, name) => format!("the metadata `{name}`"),
        Source::Cel(cel) => format!("the CEL expression `{}`", cel.written),
        Source::Other(name) => format!("the extension `{name}`"),
        Source::FormatIfEnabled(format) if !formats_values && format.constant().is_none() => {
            return Some(format!(
                "Envoy sends `{}` as those very characters, unless a runtime flag makes it a format",
                format.written
            ));
        }
        Source::Format(format) | Source::FormatIfEnabled(format) if format.is_computed() => {
            format!("`{}`", format.written)
        }
        _ => return way_round(action),
    };
    let key = &action.key;
    Some(format!(
        "the value of `{key}` comes from {origin}, and so may be anything, or be missing"
    ))
}

fn way_round(action: &Action) -> Option<String> {
    if tests_whole_path(action) {
        let message = "`:path` holds the query, so a query string escapes this exact match; \
            use a prefix or a regex";
        return Some(message.into());
    }
    let may_be_missing = match &action.source {
        Source::Header(name) | Source::HeaderInput(name) => {
            !name.starts_with(':') && name != METHOD_NAME
        }
        Source::Parameter(_) | Source::ParameterInput(_) | Source::JwtClaim(_) => {
            action.default.is_none()
        }
        _ => false,
    };
    let effect = match action.skips {
        true => "sends a shorter descriptor, which reaches another rule or escapes",
        false => "escapes this item",
    };
    may_be_missing.then(|| format!("a request with no {} {effect}", action.source.describe()))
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
