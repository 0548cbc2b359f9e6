//! Reads `RateLimitConfig` resources as rules.
//!
//! Nested descriptors are declared as bytes, and decoded a level at a time: Envoy Gateway's chains
//! are deeper than prost's recursion limit, which still has to guard everything else.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
};

use bytes::Bytes;
use envoy_types::pb::google::protobuf::Any;
use prost::Message;

use crate::{
    model::Unit,
    rules::{
        MAX_DEPTH, is_marker,
        spec::{self, Stated},
    },
    server::protobuf,
    yaml::{Diagnostics, Place},
};

pub(super) const TYPE_URL: &str =
    "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

#[derive(Message)]
struct Config {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    domain: String,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    descriptors: Vec<Bytes>,
}

#[derive(Message)]
struct XdsDescriptor {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
    #[prost(message, optional, tag = "3")]
    rate_limit: Option<XdsPolicy>,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    descriptors: Vec<Bytes>,
    #[prost(bool, tag = "5")]
    shadow_mode: bool,
    #[prost(bool, tag = "6")]
    detailed_metric: bool,
    #[prost(bool, tag = "7")]
    quota_mode: bool,
    #[prost(message, optional, tag = "8")]
    metadata: Option<prost_types::Struct>,
}

#[derive(Message)]
struct XdsPolicy {
    #[prost(int32, tag = "1")]
    unit: i32,
    #[prost(uint64, tag = "2")]
    requests_per_unit: u64,
    #[prost(bool, tag = "3")]
    unlimited: bool,
    #[prost(string, tag = "4")]
    name: String,
    #[prost(message, repeated, tag = "5")]
    replaces: Vec<XdsReplaced>,
}

#[derive(Message)]
struct XdsReplaced {
    #[prost(string, tag = "1")]
    name: String,
}

/// The resources of one response, each as its type and its bytes.
pub(super) struct Snapshot(Vec<(String, Bytes)>);

impl Snapshot {
    pub fn new(resources: Vec<Any>) -> Self {
        let resources = resources.into_iter();
        Self(resources.map(|it| (it.type_url, it.value.into())).collect())
    }

    pub fn draft(&self) -> spec::Draft {
        let mut draft = spec::Draft::default();
        for (index, resource) in self.0.iter().cloned().enumerate() {
            let domain = domain(index, resource, &mut draft.diagnostics);
            draft.domains.extend(domain);
        }
        draft
    }

    /// A server that keeps its rules in a map sends them in another order each time.
    pub fn has_the_rules_of(&self, other: &Self) -> bool {
        let hasher = RandomState::new();
        let digests = |snapshot: &Self| {
            let mut by_domain = BTreeMap::<_, Vec<_>>::new();
            for (type_url, bytes) in snapshot.0.iter().cloned() {
                let config = Config::decode(bytes).ok()?;
                let rules = digest(config.descriptors, 1, &hasher)?;
                let resources = by_domain.entry(config.domain).or_default();
                resources.push((type_url, config.name, rules));
            }
            Some(by_domain)
        };
        self.0 == other.0 || digests(self).is_some_and(|own| Some(own) == digests(other))
    }
}

/// Leaves out the order of a level's rules, but for that of its wildcards, which are tried in turn.
fn digest(encoded: Vec<Bytes>, depth: usize, hasher: &RandomState) -> Option<u64> {
    if depth > MAX_DEPTH && !encoded.is_empty() {
        return None;
    }
    let (mut wildcards, mut others) = (Vec::new(), Vec::new());
    for bytes in encoded {
        let mut rule = XdsDescriptor::decode(bytes).ok()?;
        let below = digest(std::mem::take(&mut rule.descriptors), depth + 1, hasher)?;
        let own = hasher.hash_one((rule.encode_to_vec(), below));
        // A route's name is sent as it stands, `*` and all.
        let is_wildcard = !is_marker(&rule.key, &rule.value)
            && (rule.key.contains('*') || rule.value.contains('*'));
        match is_wildcard {
            true => wildcards.push(own),
            false => others.push(own),
        }
    }
    others.sort_unstable();
    Some(hasher.hash_one((wildcards, others)))
}

fn decode<M: Message + Default>(
    bytes: Bytes,
    place: &Place,
    diagnostics: &mut Diagnostics,
) -> Option<M> {
    let decoded = M::decode(bytes);
    if let Err(error) = &decoded {
        diagnostics.error(place, error.to_string());
    }
    decoded.ok()
}

fn domain(
    index: usize,
    (type_url, bytes): (String, Bytes),
    diagnostics: &mut Diagnostics,
) -> Option<spec::Domain> {
    let unnamed = Place::whole(format!("xDS resource {index}"));
    if type_url != TYPE_URL {
        diagnostics.error(
            &unnamed,
            format!("its type is `{type_url}`, not `{TYPE_URL}`"),
        );
        return None;
    }
    let config: Config = decode(bytes, &unnamed, diagnostics)?;
    let name = [&config.name, &config.domain]
        .into_iter()
        .find(|name| !name.is_empty())
        .cloned()
        .unwrap_or_else(|| index.to_string());
    let place = Place::whole(format!("xDS resource {name}"));
    if config.domain.is_empty() {
        diagnostics.error(&place, "`domain` must not be empty");
    }
    Some(spec::Domain {
        rules: rules(config.descriptors, &place, 1, diagnostics),
        place,
        name: config.domain,
    })
}

fn rules(
    encoded: Vec<Bytes>,
    place: &Place,
    depth: usize,
    diagnostics: &mut Diagnostics,
) -> Vec<spec::Rule> {
    if depth > MAX_DEPTH && !encoded.is_empty() {
        diagnostics.error(
            place,
            format!("descriptors nest deeper than the limit of {MAX_DEPTH} levels"),
        );
        return Vec::new();
    }
    let rule = |bytes| {
        let descriptor: XdsDescriptor = decode(bytes, place, diagnostics)?;
        if descriptor.key.is_empty() {
            diagnostics.error(
                place,
                format!("a descriptor at level {depth} has an empty `key`"),
            );
        }
        Some(spec::Rule {
            flags: spec::Flags {
                shadow_mode: descriptor.shadow_mode,
                detailed_metric: descriptor.detailed_metric,
                quota_mode: descriptor.quota_mode,
                ..spec::Flags::default()
            },
            metadata: descriptor
                .metadata
                .map(protobuf::from_struct)
                .filter(|fields| !fields.is_empty()),
            limits: descriptor
                .rate_limit
                .map(|policy| limit(policy, place))
                .into_iter()
                .collect(),
            children: rules(descriptor.descriptors, place, depth + 1, diagnostics),
            ..spec::Rule::new(place.clone(), descriptor.key, descriptor.value)
        })
    };
    encoded.into_iter().filter_map(rule).collect()
}

fn limit(policy: XdsPolicy, place: &Place) -> spec::Limit {
    spec::Limit {
        unlimited: policy.unlimited,
        name: policy.name,
        replaces: policy
            .replaces
            .into_iter()
            .map(|replaced| (place.clone(), replaced.name))
            .collect(),
        ..spec::Limit::new(
            place.clone(),
            Unit::from_wire(policy.unit).map_or(Stated::Absent, Stated::Valid),
            policy.requests_per_unit,
        )
    }
}
