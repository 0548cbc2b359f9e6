//! Reads HTTP filters, and what routes say to them.

use serde_json::Value;

use super::{
    edit::{filter_mutations, header_copies},
    item::{MAX_STAGE, Position},
    node::Node,
    reader::Reader,
};
use crate::{
    envoy::{
        config::{
            Domain, Feature, Filter, FilterKind, HostLimits, Limiter, List, PerFilter,
            PerFilterConfig, PerRoute, Share, fraction,
        },
        request::Metadata,
    },
    yaml::Yaml,
};

const FILTER_FIELDS: [&str; 19] = [
    "domain",
    "stage",
    "request_type",
    "timeout",
    "failure_mode_deny",
    "failure_mode_deny_percent",
    "rate_limited_as_resource_exhausted",
    "rate_limit_service",
    "enable_x_ratelimit_headers",
    "enable_retry_after_header",
    "disable_x_envoy_ratelimited_header",
    "rate_limited_status",
    "response_headers_to_add",
    "status_on_error",
    "stat_prefix",
    "filter_enabled",
    "filter_enforced",
    "rate_limits",
    "metadata_namespace",
];
const PER_ROUTE_FIELDS: [&str; 4] = ["vh_rate_limits", "override_option", "rate_limits", "domain"];
const HOST_LIMITS: [(&str, HostLimits); 3] = [
    ("OVERRIDE", HostLimits::Override),
    ("INCLUDE", HostLimits::Include),
    ("IGNORE", HostLimits::Ignore),
];
const OVERRIDE_OPTIONS: [(&str, bool); 4] = [
    ("DEFAULT", false),
    ("OVERRIDE_POLICY", true),
    ("INCLUDE_POLICY", true),
    ("IGNORE_POLICY", true),
];

/// Parts of the names of filters that change nothing that an action reads.
const PASSIVE: [&str; 13] = [
    "cors",
    "csrf",
    "fault",
    "buffer",
    "compressor",
    "health_check",
    "local_ratelimit",
    "bandwidth_limit",
    "grpc_stats",
    "custom_response",
    "stateful_session",
    "istio.alpn",
    "stats.PluginConfig",
];
/// These filters write their metadata under their standard names, whatever a chain calls them.
const OWN_NAMESPACES: [&str; 3] = [
    "envoy.filters.http.jwt_authn",
    "envoy.filters.http.ext_authz",
    "envoy.filters.http.rbac",
];
const RUNS_CODE: [&str; 5] = ["lua", "wasm", "golang", "dynamic_modules", "ext_proc"];

/// What kind of filter it is, and its configuration. Before API v3, the name gave the kind.
pub(super) fn configuration(filter: Node<'_>) -> Option<(&str, Node<'_>)> {
    match filter.get("typed_config") {
        Some(config) => config
            .typed()
            .or_else(|| Some((filter.text("name")?, config))),
        None => Some((filter.text("name")?, filter.get("config")?)),
    }
}

pub(super) fn is_http_limiter(kind: &str) -> bool {
    kind == "envoy.rate_limit"
        || kind.ends_with("filters.http.ratelimit")
        || kind.ends_with("http.ratelimit.v3.RateLimit")
        || kind.ends_with("http.rate_limit.v2.RateLimit")
}

impl Reader {
    pub fn filter(&mut self, node: Node) -> Filter {
        let name = node.text("name").unwrap_or_default();
        let kind = match (node.get("config_discovery"), configuration(node)) {
            (Some(discovery), _) => {
                let types = discovery.texts("type_urls");
                FilterKind::Unseen {
                    place: node.place(),
                    may_limit: types.is_empty() || types.iter().any(|it| is_http_limiter(it)),
                }
            }
            (None, Some((kind, config))) => self.filter_kind(kind, config),
            (None, None) => other_kind(name, node),
        };
        Filter {
            name: name.into(),
            is_disabled: node.is_on("disabled"),
            kind,
        }
    }

    fn filter_kind(&mut self, kind: &str, node: Node) -> FilterKind {
        self.note_local_descriptors(kind, node);
        let names_limiter = |yaml: &Yaml| {
            yaml.text()
                .is_some_and(|it| it.contains('/') && is_http_limiter(it))
        };
        if is_http_limiter(kind) {
            let limiter = self.http_limiter(kind, node);
            limiter.map_or(FilterKind::FaultyLimiter, |it| {
                FilterKind::Limiter(it.into())
            })
        } else if kind.ends_with("header_mutation.v3.HeaderMutation") {
            FilterKind::HeaderMutation {
                edits: filter_mutations(node),
                most_specific_wins: node.is_on("most_specific_header_mutations_wins"),
            }
        } else if kind.ends_with("header_to_metadata.v3.Config") {
            FilterKind::HeaderToMetadata(header_copies(node))
        } else if kind.ends_with("set_metadata.v3.Config") {
            FilterKind::SetMetadata(set_metadata(node))
        } else if let Some(inner) = node.get("extension_config")
            && let FilterKind::Limiter(mut limiter) = self.filter(inner).kind
        {
            limiter.is_conditional = true;
            FilterKind::Limiter(limiter)
        } else if node.descendant(&names_limiter).is_some() {
            FilterKind::Unseen {
                place: node.place(),
                may_limit: true,
            }
        } else {
            other_kind(kind, node)
        }
    }

    fn http_limiter(&mut self, kind: &str, node: Node) -> Option<Limiter> {
        if !self.message(node, "the rate-limit filter", &FILTER_FIELDS) {
            return None;
        }
        if !kind.contains(".v3.") && (kind.contains(".v2.") || kind == "envoy.rate_limit") {
            let message = "this is written for Envoy's API v2, which only Envoy before 1.18 \
                takes; it is read here as v3";
            self.diagnostics.note(&node.place(), message);
        }
        self.uses(node.get("enable_retry_after_header"), Feature::RETRY_AFTER);
        self.uses(node.get("metadata_namespace"), Feature::METADATA_NAMESPACE);
        let only_internal = match self.text(node, "request_type") {
            Some("internal") => Some(true),
            Some("external") => Some(false),
            None | Some("both") => None,
            Some(other) => {
                let field = node.get("request_type").unwrap_or(node);
                self.error(
                    field,
                    format!("`request_type` is `{other}`, but must be internal, external or both"),
                );
                None
            }
        };
        let list = self.list(node, Position::Filter);
        let limiter = self.limiter(node, list, "http")?;
        Some(Limiter {
            only_internal,
            enabled: node.get("filter_enabled").map_or(limiter.enabled, share),
            enforced: node.get("filter_enforced").map_or(limiter.enforced, share),
            ..limiter
        })
    }

    /// What the filters of all protocols have. `protocol` is its name in the runtime's keys.
    pub fn limiter(&mut self, node: Node, list: List, protocol: &str) -> Option<Limiter> {
        self.required(node, "domain")?;
        let service = node.at(&["rate_limit_service", "grpc_service", "envoy_grpc"]);
        Some(Limiter {
            place: node.place(),
            domain: domain(node)?,
            stage: self.number(node, "stage", MAX_STAGE).unwrap_or(0),
            cluster: service
                .and_then(|it| it.text("cluster_name"))
                .map(Into::into),
            only_internal: None,
            enabled: Share::all_unless(format!("ratelimit.{protocol}_filter_enabled")),
            enforced: Share::all_unless(format!("ratelimit.{protocol}_filter_enforcing")),
            list,
            is_conditional: false,
        })
    }

    pub fn per_filter(&mut self, owner: Node) -> Vec<PerFilter> {
        let mut entries = Vec::new();
        let maps = ["typed_per_filter_config", "per_filter_config"].map(|name| owner.get(name));
        for (name, entry) in maps.into_iter().flatten().flat_map(Node::fields) {
            let (kind, config) = entry.typed().unwrap_or(("", entry));
            let config = if !kind.ends_with("route.v3.FilterConfig") {
                self.per_filter_config(kind, config, (name, entry))
            } else if config.is_on("disabled") {
                PerFilterConfig::Disabled
            } else {
                match config.get("config").and_then(Node::typed) {
                    Some((kind, config)) => self.per_filter_config(kind, config, (name, entry)),
                    None => PerFilterConfig::Other,
                }
            };
            entries.push(PerFilter {
                name: name.into(),
                config,
            });
        }
        entries
    }

    fn per_filter_config(
        &mut self,
        kind: &str,
        node: Node,
        (name, entry): (&str, Node),
    ) -> PerFilterConfig {
        self.note_local_descriptors(kind, node);
        let lacks_type = kind.is_empty() && is_http_limiter(name);
        if lacks_type || is_http_limiter(kind) {
            let message = "on a route, the rate-limit filter's `@type` must be \
                type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute";
            self.error(entry, message);
            if let Some(list) = node.get("rate_limits") {
                self.misplaced_list(list);
            }
            PerFilterConfig::Other
        } else if kind.ends_with(".RateLimitPerRoute") {
            PerFilterConfig::Limiter(self.per_route(node, entry).into())
        } else if kind.ends_with(".HeaderMutationPerRoute") {
            PerFilterConfig::HeaderMutation(filter_mutations(node))
        } else if kind.ends_with("header_to_metadata.v3.Config") {
            PerFilterConfig::HeaderToMetadata(header_copies(node))
        } else {
            PerFilterConfig::Other
        }
    }

    fn per_route(&mut self, node: Node, entry: Node) -> PerRoute {
        if node.is_mapping() {
            self.message(node, "`RateLimitPerRoute`", &PER_ROUTE_FIELDS);
        }
        self.uses(node.get("rate_limits"), Feature::PER_ROUTE_LIST);
        if self.choice(node, "override_option", &OVERRIDE_OPTIONS) == Some(true) {
            let message = "`override_option` has no effect, as Envoy does not implement it; \
                use `vh_rate_limits`";
            self.warn(node.get("override_option").unwrap_or(node), message);
        }
        let host_limits = self.choice(node, "vh_rate_limits", &HOST_LIMITS);
        let host_limits = host_limits.filter(|it| *it != HostLimits::Override);
        PerRoute {
            id: self.new_id(),
            place: entry.place(),
            domain: self.text(node, "domain").and_then(|_| domain(node)),
            list: self.list(node, Position::Filter),
            host_limits: node.get("vh_rate_limits").map(Node::place).zip(host_limits),
        }
    }

    fn note_local_descriptors(&mut self, kind: &str, node: Node) {
        if !kind.ends_with(".LocalRateLimit") || node.has("rate_limits") {
            return;
        }
        for descriptor in node.list("descriptors") {
            let keys = descriptor.list("entries").filter_map(|it| it.text("key"));
            self.config
                .local_descriptors
                .insert(keys.map(Into::into).collect());
        }
    }
}

fn other_kind(kind: &str, node: Node) -> FilterKind {
    if kind.contains("router") {
        return FilterKind::Router {
            suppresses_envoy_headers: node.is_on("suppress_envoy_headers"),
        };
    }
    if PASSIVE.iter().any(|part| kind.contains(part)) {
        return FilterKind::Passive;
    }
    let names_path = |yaml: &Yaml| yaml.text().is_some_and(|it| it.contains(":path"));
    FilterKind::Opaque {
        names_path: node.descendant(&names_path).is_some(),
        runs_code: RUNS_CODE.iter().any(|part| kind.contains(part)),
        namespace: OWN_NAMESPACES
            .into_iter()
            .find(|it| kind.contains(it.trim_start_matches("envoy."))),
    }
}

fn domain(node: Node) -> Option<Domain> {
    Some(Domain {
        place: node.get("domain")?.place(),
        name: node.text("domain")?.into(),
    })
}

/// A `RuntimeFractionalPercent`.
pub(super) fn share(node: Node) -> Share {
    let default = node
        .get("default_value")
        .and_then(|it| fraction(&it.json()));
    Share {
        default: default.unwrap_or(0.0),
        runtime_key: node.text("runtime_key").unwrap_or_default().into(),
    }
}

fn set_metadata(node: Node) -> Vec<(Metadata, bool)> {
    let of = |entry: Node, may_overwrite| {
        let (namespace, fields) = (entry.text("metadata_namespace")?, entry.get("value")?);
        let fields: Value = fields.json();
        Some((
            Metadata::from_iter([(namespace.into(), fields)]),
            may_overwrite,
        ))
    };
    let listed = node
        .list("metadata")
        .map(|it| of(it, it.is_on("allow_overwrite")));
    [of(node, true)]
        .into_iter()
        .chain(listed)
        .flatten()
        .collect()
}
