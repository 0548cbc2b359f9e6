//! A `rate_limits` list: its items, and their actions.

use super::runtime::Share;
use crate::{
    envoy::{
        expression::{Cel, Condition, Format, Inputs},
        seen::MetadataKey,
    },
    model::Override,
    yaml::Place,
};

pub(in crate::envoy) const MAX_ADDEND: u32 = 1_000_000_000;

/// Tells lists, items and per-route configs apart. Their places do not, as an alias repeats one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::envoy) struct Id(pub usize);

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct List {
    pub id: Id,
    pub place: Place,
    pub items: Vec<Item>,
}

/// Makes at most one descriptor.
#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct Item {
    pub id: Id,
    pub place: Place,
    pub actions: Vec<Action>,
    /// `None` in a list that has no stages.
    pub stage: Option<u32>,
    pub enabled: Option<Share>,
    /// `None` too where Envoy ignores it.
    pub addend: Option<Addend>,
    pub limit: Option<OverrideSource>,
    pub is_end_of_stream: bool,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Addend {
    pub place: Place,
    /// A number is a constant one.
    pub amount: Format,
    pub is_refund: bool,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum OverrideSource {
    Constant(Override),
    Metadata(MetadataKey),
}

/// Adds one entry.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Action {
    pub place: Place,
    /// As the file names it.
    pub kind: &'static str,
    pub key: String,
    pub source: Source,
    /// The item is dropped unless "all of these hold" is `expects_match`.
    pub conditions: Vec<Condition>,
    pub expects_match: bool,
    /// For a source with no value. It comes before `skips`.
    pub default: Option<String>,
    /// With no value, the entry is left out. Otherwise the item is dropped.
    pub skips: bool,
}

/// Where an entry's value comes from.
#[derive(Clone, Debug)]
pub(in crate::envoy) enum Source {
    Format(Format),
    /// Sent as it is written, unless a runtime flag says otherwise.
    FormatIfEnabled(Format),
    /// A network filter's, in which `-` stands for what is missing.
    ConnectionFormat(Format),
    OwnCluster,
    DestinationCluster,
    Header(String),
    Parameter(String),
    /// A matcher's inputs, which skip where they are empty.
    HeaderInput(String),
    ParameterInput(String),
    /// An input that reads the response, which no action is given.
    ResponseInput,
    Address,
    /// The prefix lengths for IPv4 and IPv6.
    Network(u8, u8),
    Metadata(MetadataSource, MetadataKey),
    Cel(Cel),
    JwtClaim(Box<JwtClaim>),
    /// An extension of this type.
    Other(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::envoy) enum MetadataSource {
    Dynamic,
    Route,
    Cluster,
    Locality,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) struct JwtClaim {
    pub header: String,
    pub cookie: Option<String>,
    pub prefix: String,
    pub claim: String,
}

impl Item {
    /// Whether the two send the same entries, from the same sources.
    pub fn is_like(&self, other: &Self) -> bool {
        let is_same = |(one, other): (&Action, &Action)| {
            one.key == other.key && one.source.describe() == other.source.describe()
        };
        self.actions.len() == other.actions.len()
            && self.actions.iter().zip(&other.actions).all(is_same)
    }

    pub fn is_for_stage(&self, stage: u32) -> bool {
        self.stage.is_none_or(|own| own == stage)
    }

    pub fn is_peek(&self) -> bool {
        let addend = self.addend.as_ref().filter(|it| !it.is_refund);
        addend.is_some_and(|it| it.amount.constant() == Some("0"))
    }

    /// The server passes over a limit with no unit.
    pub fn has_override(&self) -> bool {
        match &self.limit {
            Some(OverrideSource::Constant(limit)) => limit.unit.is_some(),
            Some(OverrideSource::Metadata(_)) => true,
            None => false,
        }
    }

    pub fn is_refund(&self) -> bool {
        self.addend.as_ref().is_some_and(|it| it.is_refund)
    }
}

impl Action {
    pub fn new(place: Place, kind: &'static str, key: &str, source: Source) -> Self {
        Self {
            place,
            kind,
            key: key.into(),
            source,
            conditions: Vec::new(),
            expects_match: true,
            default: None,
            skips: false,
        }
    }

    /// Whether its item is dropped when the source has no value.
    pub fn needs_value(&self) -> bool {
        !self.skips && self.default.is_none()
    }

    /// Whether some request leaves its entry out.
    pub fn may_skip(&self) -> bool {
        let is_input = matches!(
            self.source,
            Source::HeaderInput(_) | Source::ParameterInput(_) | Source::Other(_)
        );
        is_input || (self.skips && self.default.is_none())
    }

    pub fn inputs(&self, formats_values: bool) -> Inputs<'_> {
        let mut inputs = Inputs::default();
        match &self.source {
            Source::Header(name) | Source::HeaderInput(name) => inputs.request_headers.push(name),
            Source::Format(format) => inputs = format.inputs(),
            Source::FormatIfEnabled(format) if formats_values => inputs = format.inputs(),
            Source::Cel(cel) => cel.add_inputs(&mut inputs),
            Source::Metadata(MetadataSource::Dynamic, key) => inputs.metadata = Some(key),
            Source::JwtClaim(token) => inputs.request_headers.push(&token.header),
            _ => {}
        }
        for condition in &self.conditions {
            if let Condition::Header { name, .. } = condition {
                inputs.request_headers.push(name);
            }
        }
        inputs
    }
}

impl Source {
    /// What it reads, as in "the request has no …".
    pub fn describe(&self) -> String {
        match self {
            Self::Format(format)
            | Self::FormatIfEnabled(format)
            | Self::ConnectionFormat(format) => {
                format!("value for `{}`", format.written)
            }
            Self::OwnCluster | Self::DestinationCluster => "cluster".into(),
            Self::Header(name) | Self::HeaderInput(name) => format!("header `{name}`"),
            Self::Parameter(name) | Self::ParameterInput(name) => {
                format!("query parameter `{name}`")
            }
            Self::ResponseInput => "response that an action can read".into(),
            Self::Address | Self::Network(..) => "address".into(),
            Self::Metadata(_, key) => format!("text in the metadata `{key}`"),
            Self::Cel(cel) => format!("value for the CEL expression `{}`", cel.written),
            Self::JwtClaim(token) => format!("token with the claim `{}`", token.claim),
            Self::Other(name) => format!("value for the extension `{name}`"),
        }
    }
}
