//! Reads a `rate_limits` list. What Envoy ignores where it stands is reported, and left out.

use super::{node::Node, reader::Reader};
use crate::{
    envoy::{
        config::{Addend, Feature, Item, List, MAX_ADDEND, OverrideSource, Share},
        expression::Format,
    },
    model::{Override, Unit},
};

/// Where a list stands. Envoy has an implementation for each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Position {
    /// In the filter, or in its per-route config.
    Filter,
    /// On a route or a virtual host.
    Route,
    Thrift,
    /// Where Envoy does not read it.
    Nowhere,
}

pub(super) const MAX_STAGE: u32 = 10;

const ITEM_FIELDS: [&str; 7] = [
    "actions",
    "stage",
    "disable_key",
    "limit",
    "hits_addend",
    "apply_on_stream_done",
    "x_ratelimit_option",
];
const UNITS: [(&str, Option<Unit>); 7] = [
    ("UNKNOWN", None),
    ("SECOND", Some(Unit::Second)),
    ("MINUTE", Some(Unit::Minute)),
    ("HOUR", Some(Unit::Hour)),
    ("DAY", Some(Unit::Day)),
    ("MONTH", Some(Unit::Month)),
    ("YEAR", Some(Unit::Year)),
];

impl Reader {
    /// The `rate_limits` of `owner`.
    pub fn list(&mut self, owner: Node, position: Position) -> List {
        let field = owner.get("rate_limits");
        field.map(|it| self.items(it, position)).unwrap_or_default()
    }

    pub fn misplaced_list(&mut self, field: Node) {
        if field.items().all(|item| item.has("actions")) {
            let list = self.items(field, Position::Nowhere);
            self.config.misplaced.push(list);
        }
    }

    fn items(&mut self, field: Node, position: Position) -> List {
        List {
            id: self.new_id(),
            place: field.place(),
            items: field
                .items()
                .filter_map(|it| self.item(it, position))
                .collect(),
        }
    }

    /// `None` after a mistake in its actions.
    fn item(&mut self, node: Node, position: Position) -> Option<Item> {
        if !self.message(node, "an item of `rate_limits`", &ITEM_FIELDS) {
            return None;
        }
        self.uses(node.get("x_ratelimit_option"), Feature::HEADER_OPTION);
        self.uses(node.get("apply_on_stream_done"), Feature::END_OF_STREAM);
        let mut item = Item {
            id: self.new_id(),
            place: node.place(),
            is_end_of_stream: self.is_on(node, "apply_on_stream_done"),
            ..Item::default()
        };
        self.set_stage(node, position, &mut item);
        item.addend = node
            .get("hits_addend")
            .and_then(|it| self.addend(it, position));
        item.limit = node
            .get("limit")
            .and_then(|it| self.override_source(it, position));
        if position == Position::Thrift && item.is_end_of_stream {
            self.warn(node, "the Thrift filter ignores `apply_on_stream_done`");
            item.is_end_of_stream = false;
        }

        let field = self.present(node, "actions")?;
        let actions = Vec::from_iter(field.items().map(|it| self.action(it, position)));
        if actions.is_empty() {
            self.error(
                field,
                "`actions` is empty, and Envoy refuses an item with none",
            );
            return None;
        }
        item.actions = actions.into_iter().collect::<Option<_>>()?;
        Some(item)
    }

    fn set_stage(&mut self, node: Node, position: Position, item: &mut Item) {
        if position == Position::Filter {
            for name in ["stage", "disable_key"] {
                if let Some(field) = node.get(name).filter(|it| it.yaml.text() != Some("")) {
                    let message = format!(
                        "Envoy refuses `{name}` in the filter's or a per-route config's \
                         `rate_limits`; remove it"
                    );
                    self.error(field, message);
                }
            }
            return;
        }
        item.stage = Some(self.number(node, "stage", MAX_STAGE).unwrap_or(0));
        let protocol = if position == Position::Thrift {
            "thrift"
        } else {
            "http"
        };
        let key = self.text(node, "disable_key");
        item.enabled =
            key.map(|key| Share::all_unless(format!("ratelimit.{key}.{protocol}_filter_enabled")));
    }

    fn addend(&mut self, node: Node, position: Position) -> Option<Addend> {
        let ignored = match position {
            Position::Filter | Position::Nowhere => None,
            Position::Thrift => Some("the Thrift filter ignores `hits_addend`, and counts one hit"),
            Position::Route => Some(
                "Envoy ignores `hits_addend` in a route's or a virtual host's own `rate_limits`, \
                 and counts one hit; move the list into a `RateLimitPerRoute`, under \
                 `typed_per_filter_config`",
            ),
        };
        if !self.message(
            node,
            "`hits_addend`",
            &["number", "format", "is_negative_hits"],
        ) {
            return None;
        }
        if let Some(message) = ignored {
            self.error(node, message);
            return None;
        }
        self.uses(Some(node), Feature::ADDEND);
        self.uses(node.get("is_negative_hits"), Feature::REFUND);
        let amount = match (node.has("number"), self.text(node, "format")) {
            (true, None) => Format::literal(&self.number(node, "number", MAX_ADDEND)?.to_string()),
            (false, Some(format)) => self.addend_format(node, format)?,
            _ => {
                self.error(node, "`hits_addend` needs either `number` or `format`");
                return None;
            }
        };
        Some(Addend {
            place: node.place(),
            amount,
            is_refund: self.is_on(node, "is_negative_hits"),
        })
    }

    fn addend_format(&mut self, node: Node, written: &str) -> Option<Format> {
        let Some(format) = Format::parse(written).filter(Format::is_one_substitution) else {
            let message = "`format` must be exactly one substitution, such as `%REQ(x-cost)%`";
            self.error(node, message);
            return None;
        };
        if !format.inputs().response_headers.is_empty() {
            self.uses(Some(node), Feature::RESPONSE_ADDEND);
        }
        Some(format)
    }

    fn override_source(&mut self, node: Node, position: Position) -> Option<OverrideSource> {
        self.message(node, "`limit`", &["dynamic_metadata", "rate_limit"]);
        match position {
            Position::Filter => self.uses(Some(node), Feature::LIMIT_IN_FILTER),
            Position::Route | Position::Nowhere => {}
            Position::Thrift => {
                self.warn(node, "the Thrift filter ignores `limit`; write a rule");
                return None;
            }
        }
        if let Some(source) = node.get("dynamic_metadata") {
            self.message(source, "`dynamic_metadata`", &["metadata_key"]);
            return self.metadata_key(source).map(OverrideSource::Metadata);
        }
        let limit = node.get("rate_limit")?;
        self.uses(Some(limit), Feature::CONSTANT_LIMIT);
        self.message(limit, "`limit.rate_limit`", &["requests_per_unit", "unit"]);
        Some(OverrideSource::Constant(Override {
            requests: self
                .number(limit, "requests_per_unit", u32::MAX)
                .unwrap_or(0),
            unit: self.choice(limit, "unit", &UNITS).flatten(),
            multiplier: None,
        }))
    }
}
