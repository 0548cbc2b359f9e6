//! Reads one action of an item.

use super::{
    item::Position,
    matcher::{self, HEADER_FIELDS, PARAMETER_FIELDS, TEXT_FIELDS},
    node::Node,
    reader::Reader,
};
use crate::envoy::{
    config::{Action, Feature, JwtClaim, MetadataSource, Source},
    expression::{Cel, Condition, Format},
    seen::{MetadataKey, header_name},
};

/// Each kind of action, with its fields.
const ACTIONS: [(&str, &[&str]); 13] = [
    ("source_cluster", &[]),
    ("destination_cluster", &[]),
    ("request_headers", &["header_name", KEY, SKIP]),
    ("query_parameters", &["query_parameter_name", KEY, SKIP]),
    ("remote_address", &[]),
    (
        "masked_remote_address",
        &["v4_prefix_mask_len", "v6_prefix_mask_len"],
    ),
    (
        "remote_address_match",
        &[KEY, VALUE, DEFAULT, "address_matcher"],
    ),
    ("generic_key", &[KEY, VALUE, DEFAULT]),
    (
        "header_value_match",
        &[KEY, VALUE, DEFAULT, "expect_match", "headers"],
    ),
    (
        "query_parameter_value_match",
        &[KEY, VALUE, DEFAULT, "expect_match", "query_parameters"],
    ),
    ("metadata", &[KEY, "metadata_key", DEFAULT, "source", SKIP]),
    ("dynamic_metadata", &[KEY, "metadata_key", DEFAULT]),
    ("extension", &["name", "typed_config"]),
];
const KEY: &str = "descriptor_key";
const VALUE: &str = "descriptor_value";
const DEFAULT: &str = "default_value";
const SKIP: &str = "skip_if_absent";

const JWT_FIELDS: [&str; 7] = [
    KEY,
    "header_name",
    "cookie",
    "value_prefix",
    "claim_name",
    DEFAULT,
    SKIP,
];
const METADATA_SOURCES: [(&str, MetadataSource); 4] = [
    ("DYNAMIC", MetadataSource::Dynamic),
    ("ROUTE_ENTRY", MetadataSource::Route),
    ("CLUSTER_ENTRY", MetadataSource::Cluster),
    ("CLUSTER_LOCALITY_ENTRY", MetadataSource::Locality),
];

impl Reader {
    pub fn action(&mut self, node: Node, position: Position) -> Option<Action> {
        let (kind, config) = self.kind_of_action(node)?;
        let new = |key, source| Action::new(node.place(), kind, key, source);
        let mut action = match kind {
            "source_cluster" => new(kind, Source::OwnCluster),
            "destination_cluster" => new(kind, Source::DestinationCluster),
            "remote_address" => new(kind, Source::Address),
            "masked_remote_address" => {
                let v4 = self.number(config, "v4_prefix_mask_len", 32).unwrap_or(32);
                let v6 = self
                    .number(config, "v6_prefix_mask_len", 128)
                    .unwrap_or(128);
                new(kind, Source::Network(v4 as u8, v6 as u8))
            }
            "request_headers" => {
                let header = header_name(self.required(config, "header_name")?);
                new(self.required(config, KEY)?, Source::Header(header))
            }
            "query_parameters" => {
                let name = self.required(config, "query_parameter_name")?;
                new(self.required(config, KEY)?, Source::Parameter(name.into()))
            }
            "metadata" | "dynamic_metadata" => {
                let source = self.choice(config, "source", &METADATA_SOURCES);
                let source = source.unwrap_or(MetadataSource::Dynamic);
                if matches!(source, MetadataSource::Cluster | MetadataSource::Locality) {
                    self.uses(config.get("source"), Feature::CLUSTER_METADATA);
                }
                let source = Source::Metadata(source, self.metadata_key(config)?);
                new(self.required(config, KEY)?, source)
            }
            "extension" => return self.extension(node, config, position),
            _ => self.stated_value(node, kind, config)?,
        };
        action.skips = self.is_on(config, SKIP);
        action.default = self.text(config, DEFAULT).map(Into::into);
        match position {
            Position::Thrift => self.as_thrift(action, config),
            Position::Filter if kind == "dynamic_metadata" => {
                self.error(
                    node,
                    "Envoy refuses the action `dynamic_metadata` here; use `metadata`",
                );
                Some(action)
            }
            _ => Some(action),
        }
    }

    fn kind_of_action<'y>(&mut self, node: Node<'y>) -> Option<(&'static str, Node<'y>)> {
        if !self.message(node, "an action", &ACTIONS.map(|(kind, _)| kind)) {
            return None;
        }
        let mut stated = ACTIONS.iter().filter_map(|it| Some((it, node.get(it.0)?)));
        let Some(((kind, fields), config)) = stated.next() else {
            if node.fields().all(|(_, config)| config.yaml.is_null()) {
                self.error(
                    node,
                    "this action is empty; one with no fields is written as `remote_address: {}`",
                );
            }
            return None;
        };
        if let Some(((other, _), second)) = stated.next() {
            self.error(
                second,
                format!("`{kind}` and `{other}` are two actions; put a `- ` before each"),
            );
            return None;
        }
        self.message(config, &format!("`{kind}`"), fields)
            .then_some((*kind, config))
    }

    /// An action that sends its `descriptor_value`, if its conditions hold.
    fn stated_value(&mut self, node: Node, kind: &'static str, config: Node) -> Option<Action> {
        let written = self.required(config, VALUE)?;
        let format = Format::parse_or_literal(written);
        let (mut source, mut expects_match) = (Source::FormatIfEnabled(format.clone()), true);
        let (default_key, conditions) = match kind {
            "header_value_match" => ("header_match", self.matchers(config, "headers")?),
            "query_parameter_value_match" => {
                ("query_match", self.matchers(config, "query_parameters")?)
            }
            "remote_address_match" => {
                self.uses(Some(config), Feature::ADDRESS_MATCH);
                let matcher = self.present(config, "address_matcher")?;
                self.message(matcher, "`address_matcher`", &["ranges", "invert_match"]);
                for range in matcher.list("ranges") {
                    self.message(range, "a range", &["address_prefix", "prefix_len"]);
                }
                (source, expects_match) =
                    (Source::Format(format), !self.is_on(matcher, "invert_match"));
                (
                    kind,
                    vec![Condition::Client(matcher::ranges(matcher, "ranges"))],
                )
            }
            _ => (kind, Vec::new()),
        };
        self.uses(config.get(DEFAULT), Feature::DEFAULT_VALUE);
        let key = self.text(config, KEY).unwrap_or(default_key);
        Some(Action {
            conditions,
            expects_match: self.flag(config, "expect_match").unwrap_or(expects_match),
            ..Action::new(node.place(), kind, key, source)
        })
    }

    fn matchers(&mut self, config: Node, name: &str) -> Option<Vec<Condition>> {
        let mut conditions = Vec::new();
        for node in self.present(config, name)?.items() {
            if name == "headers" {
                self.message(node, "a header's matcher", &HEADER_FIELDS);
                conditions.push(matcher::header(node));
            } else {
                self.message(node, "a query parameter's matcher", &PARAMETER_FIELDS);
                conditions.push(matcher::parameter(node, true));
            }
            if let Some(text) = node.get("string_match") {
                self.message(text, "`string_match`", &TEXT_FIELDS);
            }
        }
        if conditions.is_empty() {
            self.error(config, format!("`{name}` is empty, and Envoy refuses that"));
        }
        Some(conditions)
    }

    pub fn metadata_key(&mut self, owner: Node) -> Option<MetadataKey> {
        let node = self.present(owner, "metadata_key")?;
        self.message(node, "`metadata_key`", &["key", "path"]);
        let mut path = vec![self.required(node, "key")?.to_owned()];
        for segment in self.present(node, "path")?.items() {
            if !self.message(segment, "a segment of `path`", &["key", "index"]) {
                return None;
            }
            self.uses(segment.get("index"), Feature::METADATA_INDEX);
            let name = segment
                .text("index")
                .or_else(|| self.required(segment, "key"));
            path.push(name?.into());
        }
        Some(MetadataKey(path))
    }

    fn extension(&mut self, node: Node, extension: Node, position: Position) -> Option<Action> {
        let name = self.required(extension, "name")?;
        let typed = self.present(extension, "typed_config")?;
        let (kind, config) = typed.typed().unwrap_or((name, typed));
        let new = |key, source| Action::new(node.place(), "extension", key, source);
        let action = if kind.contains("rate_limit_descriptors.expr") {
            self.message(
                config,
                "a CEL descriptor",
                &[KEY, "text", "parsed", "skip_if_error"],
            );
            let cel = Cel::new(config.text("text").unwrap_or("(parsed)?"));
            Action {
                skips: self.is_on(config, "skip_if_error"),
                ..new(self.required(config, KEY)?, Source::Cel(cel))
            }
        } else if kind.contains("rate_limit_descriptors.jwt_claim") {
            self.uses(Some(typed), Feature::JWT_CLAIM);
            self.message(config, "a `jwt_claim` descriptor", &JWT_FIELDS);
            let token = JwtClaim {
                header: header_name(config.text("header_name").unwrap_or("cookie")),
                cookie: config.text("cookie").map(Into::into),
                prefix: config.text("value_prefix").unwrap_or_default().into(),
                claim: self.required(config, "claim_name")?.into(),
            };
            Action {
                skips: self.is_on(config, SKIP),
                default: self.text(config, DEFAULT).map(Into::into),
                ..new(self.required(config, KEY)?, Source::JwtClaim(token.into()))
            }
        } else {
            let key = config.text(KEY).unwrap_or(name);
            new(key, self.input(kind, config)?)
        };
        match position {
            Position::Thrift => self.as_thrift(action, extension),
            _ => Some(action),
        }
    }

    /// A matcher's input.
    fn input(&mut self, kind: &str, config: Node) -> Option<Source> {
        let name = kind.rsplit('.').next().unwrap_or(kind);
        Some(match name {
            "HttpRequestHeaderMatchInput" => {
                self.message(config, "this input", &["header_name"]);
                Source::HeaderInput(header_name(self.required(config, "header_name")?))
            }
            "HttpRequestQueryParamMatchInput" => {
                self.message(config, "this input", &["query_param"]);
                Source::ParameterInput(self.required(config, "query_param")?.into())
            }
            "HttpResponseHeaderMatchInput"
            | "HttpResponseTrailerMatchInput"
            | "HttpResponseStatusCodeMatchInput"
            | "HttpResponseStatusCodeClassMatchInput" => Source::ResponseInput,
            "SourceIPInput" => Source::Address,
            _ => Source::Other(name.into()),
        })
    }
}
