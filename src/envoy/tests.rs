//! Fuzzing, and the bounds. `integration-test/envoy_half/` has the findings, and a real Envoy.

use proptest::{prelude::*, sample::Index};

use super::{
    HttpRequest, HttpResponse, check, check_alone,
    expression::{Cel, Format, ResponseHeaders},
    read,
    seen::{Headers, Seen},
    streams,
};
use crate::{
    rules::{File, Rules},
    testing::{mutated, seeded},
    yaml::Findings,
};

const BOOTSTRAP: &str = r#"
node: {cluster: edge}
layered_runtime: {layers: [{static_layer: {ratelimit: {k: {http_filter_enabled: 50}}}}]}
static_resources:
  listeners:
  - address: {socket_address: {port_value: 80}}
    filter_chains:
    - filters:
      - typed_config: {"@type": x/network.ratelimit.v3.RateLimit, domain: api, descriptors: [{entries: [{key: user, value: "%UNIQUE_ID%"}]}]}
      - typed_config:
          "@type": x/http_connection_manager
          normalize_path: true
          path_with_escaped_slashes_action: UNESCAPE_AND_FORWARD
          xff_num_trusted_hops: 1
          http_filters:
          - {name: copy, typed_config: {"@type": x/header_to_metadata.v3.Config, request_rules: [{header: x-user, on_header_present: {key: u, type: NUMBER}}]}}
          - {name: rl, typed_config: {"@type": x/http.ratelimit.v3.RateLimit, domain: api, stage: 0}}
          route_config:
            ignore_path_parameters_in_path_matching: true
            virtual_hosts:
            - domains: ["*", "*.example"]
              rate_limits: [{disable_key: k, actions: [{masked_remote_address: {v4_prefix_mask_len: 24}}]}]
              routes:
              - match: {safe_regex: {regex: "/b.*"}, headers: [{name: x-user, range_match: {start: 1, end: 9}}]}
                route: {weighted_clusters: {clusters: [{name: a, weight: 1}, {name: b, weight: 2}]}}
              - match: {prefix: /é}
                route: {cluster: a, prefix_rewrite: /b}
                request_headers_to_add: [{header: {key: x-user, value: "%REQ(x-user):1%"}}]
                typed_per_filter_config:
                  rl:
                    "@type": x/v3.RateLimitPerRoute
                    rate_limits:
                    - actions: &both
                      - request_headers: {header_name: x-user, descriptor_key: user, skip_if_absent: true}
                      - extension: {name: e, typed_config: {"@type": x/rate_limit_descriptors.expr, descriptor_key: id, text: "size(request.path) / 2"}}
                      limit: {dynamic_metadata: {metadata_key: {key: a, path: [{key: b}]}}}
                    - {actions: *both, apply_on_stream_done: true, hits_addend: {format: "%RESP(x)%", is_negative_hits: true}}
    - filters:
      - typed_config:
          "@type": x/thrift_proxy
          thrift_filters: [{typed_config: {"@type": x/ratelimit, domain: api}}]
          route_config: {routes: [{match: {method_name: a}, route: {rate_limits: [{actions: [{generic_key: {descriptor_value: a}}]}]}}]}
"#;

const ENVOY_FILTER: &str = r#"
kind: EnvoyFilter
spec:
  workloadSelector: {labels: {app: a}}
  configPatches:
  - {applyTo: HTTP_FILTER, patch: {value: {name: rl, typed_config: {"@type": x/http.ratelimit.v3.RateLimit, domain: api}}}}
  - applyTo: HTTP_ROUTE
    match: {context: GATEWAY, routeConfiguration: {vhost: {name: "a.example:80", route: {name: r}}}}
    patch: {operation: MERGE, value: {route: {rate_limits: [{actions: [{request_headers: {header_name: ":path", descriptor_key: user}}]}]}}}
"#;

const RULES: &str = "
domain: api
descriptors:
  - {key: user, lease_key: id, rate_limit: {in_flight: 1}}
  - {key: masked_remote_address, value: 10.0.0.0/8, match: cidr, rate_limit: {unlimited: true}}";

fn file(bytes: impl Into<Vec<u8>>) -> [File; 1] {
    let name = "envoy.yaml".into();
    [File {
        name,
        bytes: bytes.into(),
    }]
}

fn findings(envoy: &str, rules: &str) -> Findings {
    let (config, mut diagnostics) = read(&file(envoy), None).unwrap();
    check(&config, &Rules::from_yaml(rules).unwrap(), &mut diagnostics);
    diagnostics.into_findings()
}

fn request(path: &str) -> HttpRequest {
    HttpRequest {
        host: "a.example".into(),
        path: path.into(),
        headers: vec![
            ("x-user".into(), "é7".into()),
            ("x-forwarded-for".into(), "::1, 10.0.0.1".into()),
        ],
        ..HttpRequest::default()
    }
}

/// Reads, checks and sends. Returns how many descriptors were sent.
fn exercise(bytes: Vec<u8>, rules: &Rules, path: &str) -> usize {
    let (config, mut diagnostics) = match read(&file(bytes), None) {
        Ok(read) => read,
        Err(mistake) => {
            assert_eq!(&*mistake.place.file, "envoy.yaml");
            return 0;
        }
    };
    check_alone(&config, &mut diagnostics);
    check(&config, rules, &mut diagnostics);
    let found = diagnostics.into_findings();
    assert!(
        found
            .errors
            .iter()
            .chain(&found.warnings)
            .all(|it| it.place.line > 0),
        "{found:?}"
    );
    let (request, response) = (request(path), HttpResponse::with_status(200));
    let streams = streams(&config, &request).into_iter().flatten();
    let calls = streams.flat_map(|mut it| it.all_calls(Some(&response)));
    calls.map(|call| call.descriptors().count()).sum()
}

#[test]
fn the_samples_for_fuzzing_reach_the_actions() {
    let rules = Rules::from_yaml(RULES).unwrap();
    assert_eq!(
        exercise(BOOTSTRAP.replace("/é", "/a").into(), &rules, "/a"),
        2
    );
    assert_eq!(exercise(ENVOY_FILTER.into(), &rules, "/"), 1);
}

#[test]
fn fuzz_any_bytes_are_checked_or_refused_with_a_place() {
    let rules = Rules::from_yaml(RULES).unwrap();
    proptest!(seeded(1_000), |(bytes in mutated(&[BOOTSTRAP.as_bytes(), ENVOY_FILTER.as_bytes()]))| {
        exercise(bytes, &rules, "/%C3%A9");
    });
}

/// Bytes at random mostly break the YAML. This keeps it whole, and breaks what it means.
#[test]
fn fuzz_any_word_may_stand_anywhere() {
    const ODD: [&str; 9] = [
        "[]",
        "{}",
        "~",
        "''",
        "-1",
        "4294967296",
        "[[{}]]",
        "'%'",
        "/",
    ];
    let rules = Rules::from_yaml(RULES).unwrap();
    let word = regex::Regex::new(r#""[^"]*"|[\w./]+"#).unwrap();
    let swaps = prop::collection::vec(any::<(Index, Index, bool)>(), 1..4);
    let sample = prop::sample::select(vec![BOOTSTRAP.replace("/é", "/"), ENVOY_FILTER.into()]);
    proptest!(seeded(1_000), |(sample in sample, swaps in swaps, path in r"/[/.;%2eEf5c\\?=&é]{0,12}")| {
        let mut text = sample;
        for (at, with, is_odd) in swaps {
            let words = Vec::from_iter(word.find_iter(&text));
            let new = if is_odd { with.get(&ODD) } else { with.get(&words).as_str() }.to_owned();
            text.replace_range(at.get(&words).range(), &new);
        }
        exercise(text.into(), &rules, &path);
    });
}

#[test]
fn fuzz_any_format_or_cel_has_a_value_or_is_unknown() {
    let samples = [
        "%REQ(x-user?:path):1% %% %CEL('a' in request.headers || !(1 < -2) ? size('é') % 2 : 0)%"
            .as_bytes(),
        b"request.url_path.matches('^/(a|b)') && int('9223372036854775807') + 1 in [1, 2]",
    ];
    let request = request("/a?b");
    let seen = Seen::new(Headers::of(&request.headers), &request);
    proptest!(seeded(3_000), |(bytes in mutated(&samples))| {
        let text = String::from_utf8_lossy(&bytes);
        let format = Format::parse(&text).map(|it| it.text(&seen, "", ResponseHeaders::Shown).err());
        let cel = Cel::new(&text).text(&seen, ResponseHeaders::Shown).err();
        prop_assert!(format.flatten().into_iter().chain(cel).all(|unknown| !unknown.0.is_empty()));
    });
}

#[test]
fn cel_that_is_nested_without_end_is_unknown() {
    let request = request("/");
    let seen = Seen::new(Headers::default(), &request);
    for repeated in ["(", "!", "1+", "[", "a.b(", "true?1:"] {
        let cel = Cel::new(&(repeated.repeat(100_000) + "1"));
        assert!(cel.text(&seen, ResponseHeaders::Shown).is_err());
    }
}

fn with_host(fields: &str) -> String {
    let filters = r#"[{typed_config: {"@type": x/http.ratelimit.v3.RateLimit, domain: api}}]"#;
    let manager = format!(
        r#"{{"@type": x/http_connection_manager, http_filters: {filters}, route_config: {{virtual_hosts: [{{{fields}}}]}}}}"#
    );
    format!("filter_chains: [{{filters: [{{typed_config: {manager}}}]}}]")
}

/// Its 2^200 shapes are never listed.
#[test]
fn an_item_with_many_skips_reaches_a_rule_at_each_depth() {
    let action = "{request_headers: {header_name: h, descriptor_key: k, skip_if_absent: true}},";
    let routes = "routes: [{route: {cluster: a}}]";
    let envoy = with_host(&format!(
        "{routes}, rate_limits: [{{actions: [{}]}}]",
        action.repeat(200)
    ));
    let level = "[{key: k, rate_limit: {unlimited: true}, descriptors: ";
    let rules = format!(
        "domain: api\ndescriptors: {}[]{}",
        level.repeat(30),
        "}]".repeat(30)
    );

    let found = findings(&envoy, &rules);

    assert_eq!(found.warnings, []);
    assert!(found.errors[0].message.contains("one too many"));
}
