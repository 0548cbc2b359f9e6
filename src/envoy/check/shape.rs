//! What is known of an item's entries without a request.

use serde_json::Value;

use crate::{
    envoy::{
        config::{Action, Cluster, Item, MetadataSource, Proxy, Source, Way},
        expression::Format,
    },
    rules::{EntryShape, Shape, Values},
};

/// Where an item is sent from. Either may be unknown.
#[derive(Clone, Copy, Default)]
pub(super) struct Sender<'a> {
    pub proxy: Option<&'a Proxy>,
    pub way: Option<Way<'a>>,
    /// The route is for gRPC, or a script may have cut the query off.
    pub may_lack_query: bool,
}

impl Sender<'_> {
    pub fn shape(self, item: &Item) -> Shape {
        let entry = |action: &Action| EntryShape {
            key: action.key.clone(),
            values: match self.values(action) {
                Values::Path if self.may_lack_query => Values::Any,
                values => values,
            },
            may_skip: action.may_skip(),
            origin: origin(&action.source),
        };
        item.actions.iter().map(entry).collect()
    }

    /// `None` if the files do not show all of the runtime.
    pub fn formats_values(self) -> Option<bool> {
        let proxy = self.proxy?;
        let is_on = proxy.formats_values();
        (is_on || !proxy.runtime()?.has_unseen_layer).then_some(is_on)
    }

    fn cluster(&self) -> Option<&str> {
        match &self.way?.target?.cluster {
            Cluster::Named(name) => Some(name),
            Cluster::FromHeader(_) | Cluster::Unknown => None,
        }
    }

    pub fn values(self, action: &Action) -> Values {
        let known = |text: Option<&str>| text.map_or(Values::Any, |it| Values::Constant(it.into()));
        match &action.source {
            Source::FormatIfEnabled(format) if self.formats_values() == Some(false) => {
                known(Some(&format.written))
            }
            Source::Format(format)
            | Source::FormatIfEnabled(format)
            | Source::ConnectionFormat(format) => {
                let is_sure = !matches!(action.source, Source::FormatIfEnabled(_))
                    || self.formats_values().is_some();
                match format.constant() {
                    None if !is_sure || action.default.is_some() => Values::Any,
                    constant => values_of(format).unwrap_or(known(constant)),
                }
            }
            // With none in the bootstrap, `--service-cluster` may give one.
            Source::OwnCluster => known(
                self.proxy
                    .and_then(|it| it.bootstrap.as_ref()?.service_cluster.as_deref()),
            ),
            Source::DestinationCluster => known(self.cluster()),
            Source::Header(name) | Source::HeaderInput(name) if name == ":path" => Values::Path,
            Source::Header(name) | Source::HeaderInput(name) if name == ":method" => Values::Method,
            Source::Cel(cel) if cel.is_path() => Values::Path,
            Source::Address => Values::Address,
            Source::Network(v4, v6) => Values::Network(*v4, *v6),
            Source::Metadata(MetadataSource::Route, key) => known(
                self.way
                    .and_then(|way| key.find(&way.route.metadata))
                    .and_then(Value::as_str),
            ),
            Source::Metadata(MetadataSource::Cluster, key) => {
                let metadata = self
                    .cluster()
                    .and_then(|name| self.proxy?.clusters.get(name));
                known(metadata.and_then(|it| key.find(it)).and_then(Value::as_str))
            }
            _ => Values::Any,
        }
    }
}

fn values_of(format: &Format) -> Option<Values> {
    if format.is_address() {
        Some(Values::Address)
    } else {
        format.is_path().then_some(Values::Path)
    }
}

/// What stands for a value that differs between requests.
fn origin(source: &Source) -> String {
    match source {
        Source::Format(format)
        | Source::FormatIfEnabled(format)
        | Source::ConnectionFormat(format) => {
            if format.is_address() {
                "address".into()
            } else {
                format.written.clone()
            }
        }
        Source::OwnCluster | Source::DestinationCluster => "cluster".into(),
        Source::Header(name) | Source::HeaderInput(name) => name.clone(),
        Source::Parameter(name) | Source::ParameterInput(name) => format!("?{name}"),
        Source::ResponseInput => "response".into(),
        Source::Address => "address".into(),
        Source::Network(v4, v6) => format!("network /{v4} or /{v6}"),
        Source::Metadata(_, key) => format!("metadata {key}"),
        Source::Cel(cel) => format!("CEL {}", cel.written),
        Source::JwtClaim(token) => format!("claim {}", token.claim),
        Source::Other(name) => name.clone(),
    }
}
