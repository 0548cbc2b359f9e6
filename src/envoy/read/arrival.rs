//! Reads the settings by which a connection manager changes a request.

use super::{edit::mutations, matcher::ranges, node::Node};
use crate::envoy::{
    config::{AddressDetector, Arrival, EscapedSlashes, Underscores},
    seen::header_name,
};

const ESCAPED_SLASHES: [(&str, EscapedSlashes); 5] = [
    ("IMPLEMENTATION_SPECIFIC_DEFAULT", EscapedSlashes::Keep),
    ("KEEP_UNCHANGED", EscapedSlashes::Keep),
    ("REJECT_REQUEST", EscapedSlashes::Reject),
    ("UNESCAPE_AND_REDIRECT", EscapedSlashes::Redirect),
    ("UNESCAPE_AND_FORWARD", EscapedSlashes::Unescape),
];
const UNDERSCORES: [(&str, Underscores); 3] = [
    ("ALLOW", Underscores::Allow),
    ("REJECT_REQUEST", Underscores::Reject),
    ("DROP_HEADER", Underscores::Drop),
];

pub(super) fn arrival(node: Node) -> Arrival {
    let configs = |name| {
        node.list(name)
            .filter_map(|it| it.get("typed_config")?.typed())
    };
    let internal = node.get("internal_address_config");
    let options = node.get("common_http_protocol_options");
    let underscores =
        options.and_then(|it| it.choice("headers_with_underscores_action", &UNDERSCORES));
    let early_edits = configs("early_header_mutation_extensions");
    Arrival {
        use_remote_address: node.is_on("use_remote_address"),
        trusted_hops: node.number("xff_num_trusted_hops").unwrap_or(0),
        skip_xff_append: node.is_on("skip_xff_append"),
        detectors: configs("original_ip_detection_extensions")
            .map(detector)
            .collect(),
        internal_ranges: internal
            .map(|it| ranges(it, "cidr_ranges"))
            .unwrap_or_default(),
        normalize_path: node.is_on("normalize_path"),
        merge_slashes: node.is_on("merge_slashes"),
        escaped_slashes: node
            .choice("path_with_escaped_slashes_action", &ESCAPED_SLASHES)
            .unwrap_or_default(),
        underscores: underscores.unwrap_or_default(),
        strip_any_port: node.is_on("strip_any_host_port"),
        strip_matching_port: node.is_on("strip_matching_host_port"),
        strip_trailing_dot: node.is_on("strip_trailing_host_dot"),
        appends_port: node.is_on("append_x_forwarded_port"),
        forwards_certificates: node
            .text("forward_client_cert_details")
            .is_some_and(|it| it != "SANITIZE"),
        generates_request_id: node.flag("generate_request_id").unwrap_or(true),
        preserves_request_id: node.is_on("preserve_external_request_id"),
        early_edits: early_edits
            .flat_map(|(_, it)| mutations(it, "mutations"))
            .collect(),
    }
}

fn detector((kind, node): (&str, Node)) -> AddressDetector {
    if kind.ends_with(".XffConfig") {
        let trusted = node.get("xff_trusted_cidrs");
        AddressDetector::ForwardedFor {
            trusted_hops: node.number("xff_num_trusted_hops").unwrap_or(0),
            trusted_ranges: trusted.map(|it| ranges(it, "cidrs")).unwrap_or_default(),
            skip_append: node.flag("skip_xff_append").unwrap_or(true),
        }
    } else if kind.ends_with(".CustomHeaderConfig") {
        AddressDetector::Header {
            name: header_name(node.text("header_name").unwrap_or_default()),
            is_trusted: node.is_on("allow_extension_to_set_address_as_trusted"),
            rejects: node.has("reject_with_status"),
        }
    } else {
        AddressDetector::Other
    }
}
