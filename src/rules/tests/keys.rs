//! How `keys` reads values, and where it keeps secrets.

use super::{overlay::overlaid, *};
use crate::{model::Request, rules::keys::KeyOptions};

const LIMIT: &str = "rate_limit: {unit: day}";

/// Rules for the key `k`, each given by its other fields.
fn source(options: &str, rules: &[&str]) -> String {
    let rule = |fields| format!("- {{key: k, {LIMIT}, {fields}}}\n");
    let rules: String = rules.iter().map(rule).collect();
    format!("domain: d\nkeys: {{k: {{{options}}}}}\ndescriptors:\n{rules}")
}

fn request(domain: &str, value: &str) -> Request {
    Request::new(domain, [Descriptor::new([("k", value)])])
}

fn value_of(request: &Request) -> &str {
    &request.descriptors[0].entries[0].value
}

/// The line of the rule that a prepared request reaches, and the text that it counts under.
fn outcome(rules: &Rules, prepared: &Request) -> Option<(u32, String)> {
    let entries = &prepared.descriptors[0].entries;
    let node = rules.node(*rules.walk(NodeId(0), entries).first()?);
    Some((node.place.line, node.counted_value(&entries[0]).into()))
}

#[track_caller]
fn assert_counts(rules: &Rules, expected: &[(&str, u32, &str)]) {
    for (value, line, counted) in expected {
        let found = outcome(rules, &rules.prepare(&request("d", value)));
        assert_eq!(found, Some((*line, (*counted).into())), "{value}");
    }
}

#[test]
fn a_prefix_counts_networks_and_matches_addresses() {
    let narrower = "value: 10.0.0.16/28, match: cidr";
    let wider = "value: 11.0.0.0/8, match: cidr";
    let rules = ["", narrower, wider, "value: '2001:DB8::7'"];
    let rules = load(source("ipv4_prefix: 24, ipv6_prefix: 64", &rules)).unwrap();
    assert_counts(
        &rules,
        &[
            ("10.0.0.1", 4, "10.0.0.0/24"),
            ("[::ffff:10.0.0.2]:80", 4, "10.0.0.0/24"),
            ("10.0.0.17:443", 5, "10.0.0.16/28"),
            ("11.2.3.4", 6, "11.2.3.0/24"),
            ("11.2.0.0/16", 6, "11.2.0.0/16"),
            ("2001:DB8:0:0:1::1", 4, "2001:db8::/64"),
            ("[2001:db8::7]:1", 7, "2001:db8::7"),
            ("Unknown", 4, "Unknown"),
        ],
    );
    let rules = load(source("ipv6_prefix: 0", &[""])).unwrap();
    assert_counts(&rules, &[("1.2.3.4:5", 4, "1.2.3.4"), ("::1", 4, "::/0")]);
}

#[test]
fn a_path_has_one_spelling() {
    let options = KeyOptions {
        normalize_path: true,
        ..KeyOptions::default()
    };
    for (path, normal) in [
        ("//a/../%6Cogin;v=1/?x=/..", "/login"),
        ("/a/%2e%2E/b/./c/..;x/", "/b"),
        ("/../..", "/"),
        ("/?x", "/"),
        ("/a%2fb/%c3%89#x", "/a%2Fb/%C3%89"),
        ("/%2541/%%34%31/%+1", "/%2541/%2541/%25+1"),
        ("a//b/", "a/b"),
        ("", ""),
    ] {
        assert_eq!(options.normalize(path), normal);
    }
}

/// A value from a list is normalized again when it is given to a command.
#[test]
fn fuzz_normalizing_twice_changes_nothing() {
    let samples: [&[u8]; 3] = [
        "/A/%2e./%41%2f;x/İΣ?q".as_bytes(),
        b"[::FFFF:1.2.3.4]:80",
        b"10.0.0.1/24",
    ];
    proptest!(seeded(3_000), |(bytes in mutated(&samples), flags in 0..8u8)| {
        let options = KeyOptions {
            lowercase: flags & 1 != 0,
            normalize_path: flags & 2 != 0,
            ipv4_prefix: (flags & 4 != 0).then_some(24),
            ..KeyOptions::default()
        };
        let once = options.normalize(&String::from_utf8_lossy(&bytes)).into_owned();
        prop_assert_eq!(options.normalize(&once), once.as_str());
    });
}

#[test]
fn the_rules_values_are_normalized_too_but_a_regex_is_not() {
    let rules = [
        "value: /Login/",
        "value: '/Orders/{Id}/', match: path",
        "value: '/Files//*'",
        r"value: '/Z\D+', match: regex",
        "",
    ];
    let rules = load(source("lowercase: true, normalize_path: true", &rules)).unwrap();
    assert_eq!(rules.warnings, []);
    assert_counts(
        &rules,
        &[
            ("/%4cOGIN?next", 4, "/login"),
            ("/ORDERS//É", 5, "/orders/%c3%a9"),
            ("/files/A", 6, "/files/a"),
            ("/zX", 7, "/zx"),
            ("/z1", 8, "/z1"),
        ],
    );
}

#[test]
fn a_wildcard_keys_value_is_read_as_the_entrys_key_asks() {
    let source = source("lowercase: true", &["value: Free"]).replace("key: k", "key: '*'");
    assert_counts(&load(source).unwrap(), &[("FREE", 4, "free")]);
}

#[test]
fn what_keys_spoil_is_a_warning() {
    let twins = load(source("lowercase: true", &["value: A", "value: a"])).unwrap();
    assert_only(&twins.warnings, "f:5:3: this rule can never match");
    assert_counts(&twins, &[("a", 4, "a")]);
    let query = load(source("normalize_path: true", &["value: '/a?b'"])).unwrap();
    assert_only(&query.warnings, "drops the query");
    let unused = load(source("secret: true", &[""]).replace("{k: ", "{kk: ")).unwrap();
    assert_only(&unused.warnings, "no rule has that key; did you mean `k`");
}

#[test]
fn a_bad_option_has_its_line_and_fix() {
    for (options, mistake) in [
        ("ipv4_prefix: 33", "f:2:25: `ipv4_prefix` is `33`"),
        ("ipv6_prefix: /64", "0 to 128, with no `/`, such as 64"),
        ("lower_case: true", "did you mean `lowercase`"),
        ("secret: sure", "true or false"),
        ("secret: true}, k: {lowercase: true", "`k` is repeated"),
    ] {
        assert_only(&load(source(options, &[""])).unwrap_err().errors, mistake);
    }
    let misplaced = load(one_level(&["key: k, keys: {k: {secret: true}}"]));
    assert_only(&misplaced.unwrap_err().errors, "belongs in the top level");
    let on_a_rule = load(one_level(&["key: k, secret: true"]));
    assert_only(&on_a_rule.unwrap_err().errors, "in an entry of `keys`");
    let singular = load("{domain: d, key: {k: {secret: true}}}");
    assert_only(&singular.unwrap().warnings, "did you mean `keys`");
}

/// It is stored, so a change here needs a migration.
#[test]
fn the_hash_is_pinned() {
    let rules = load(source("secret: true", &["", "value: 'a*'"])).unwrap();
    assert_counts(
        &rules,
        &[
            ("k-123", 4, "sha256:3605a9e4358da4302f8acea41f0f52ce"),
            (
                "ab",
                5,
                "sha256:fb8e20fc2e4c3f248c60c39bd652f3c1-ea3e4c121d552a06",
            ),
        ],
    );
}

#[test]
fn a_hash_leads_an_operator_to_its_counter_and_a_client_nowhere() {
    let rules = [
        "",
        "value: Gold",
        "value: 'sk-*'",
        "value: 'pk-*', share_threshold: true",
        r"value: 'BOT\d', match: regex",
        "value: '/u/{id}', match: path",
        "value: 10.0.0.0/8, match: cidr",
        "value: 11.0.0.0/24, match: exact",
        &format!("value: '{}'", secret::hash("silver")),
    ];
    let options = "secret: true, lowercase: true, ipv4_prefix: 24";
    let rules = load(source(options, &rules)).unwrap();
    let mut counters = std::collections::BTreeSet::new();
    for (spellings, line) in [
        (["a", "A"], 4),
        (["gold", "GOLD"], 5),
        (["sk-1", "SK-1"], 6),
        (["sk-2", "SK-2"], 6),
        (["pk-1", "pk-2"], 7),
        (["bot1", "Bot1"], 8),
        (["/u/1", "/u/1?x"], 9),
        (["10.0.0.1", "10.0.0.2:80"], 10),
        (["11.0.0.0/24", "11.0.0.0/24"], 11),
        (["11.0.0.1", "11.0.0.2"], 4),
        (["silver", "Silver"], 12),
    ] {
        let [one, other] = spellings.map(|it| rules.prepare(&request("d", it)).into_owned());
        let counter = outcome(&rules, &one).unwrap();
        assert_eq!(counter.0, line, "{spellings:?}");
        assert!(secret::is_hash(&counter.1) && secret::is_hash(value_of(&one)));
        assert_eq!(outcome(&rules, &other).unwrap(), counter);
        assert_eq!(*rules.prepare_command(&one), one);
        assert_eq!(*rules.prepare_command(&request("d", spellings[0])), one);
        assert_ne!(outcome(&rules, &rules.prepare(&one)).unwrap(), counter);
        assert!(counters.insert(counter.1));
    }
}

#[test]
fn no_message_shows_a_rules_secret_value() {
    for rules in [
        &["value: hush", "value: hush"][..],
        &["value: 'hush*'", "value: 'hush-*'"],
        &["value: '(hush', match: regex"],
        &["value: hush, match: cidr"],
        &["value: '/hush?', match: path"],
        &["value: '^hush'"],
    ] {
        for options in ["secret: true", "secert: true", "secret: sure"] {
            let text = match load(source(options, rules)) {
                Ok(rules) => format!("{:?}", rules.warnings),
                Err(error) => format!("{error:?}"),
            };
            assert!(text.contains("message") && !text.contains("hush"), "{text}");
        }
    }
}

#[test]
fn an_unknown_domain_shows_no_secret() {
    let mistyped = load(source("secret: true", &[""])).unwrap();
    let still_to_come = overlaid("", "- {keys: {k: {secret: true}}}");
    for rules in [mistyped, still_to_come] {
        let request = request("e", "a");
        assert_eq!(value_of(&rules.prepare(&request)), secret::hash("a"));
    }
}

#[test]
fn an_overlay_adds_options_and_names_a_secret_rule_in_either_form() {
    let source = source("lowercase: true", &["value: A", "value: B"]);
    let overlay = format!(
        "- {{keys: {{k: {{secret: true}}}}}}\n\
         - {{rule: k=A, shadow_mode: true}}\n\
         - {{rule: 'k={}', shadow_mode: true}}",
        secret::hash("b")
    );
    let rules = overlaid(&source, &overlay);
    assert_eq!(rules.warnings, []);
    assert!(rules.limited().all(|(_, node)| node.flags.shadow_mode));
    assert_counts(&rules, &[("a", 4, &secret::hash("a"))]);
}

#[test]
fn an_edit_of_keys_warns_only_where_counters_move() {
    let range = "value: 10.0.0.0/8, match: cidr";
    for (before, after, rule, is_lost) in [
        ("", "secret: true", "", true),
        ("", "secret: true", "value: a", true),
        ("", "lowercase: true", "", true),
        ("", "lowercase: true", "value: A", true),
        ("", "lowercase: true", "value: a", false),
        ("", "lowercase: true", range, false),
        ("ipv6_prefix: 64", "ipv6_prefix: 56", "", true),
        ("ipv6_prefix: 64", "ipv6_prefix: 56", range, false),
        (
            "ipv6_prefix: 64",
            "ipv6_prefix: 64, ipv4_prefix: 32",
            "",
            false,
        ),
        ("", "ipv4_prefix: 24", range, true),
        ("", "secret: false", "", false),
    ] {
        let [old, new] = [before, after].map(|options| load(source(options, &[rule])).unwrap());
        let warnings = new.counts_lost_since(&old);
        assert_eq!(warnings.len(), usize::from(is_lost), "{after} on {rule}");
    }
}

#[test]
fn a_sigma_has_one_lower_case_wherever_a_wildcard_ends() {
    let rules = load(source("lowercase: true", &["value: 'ΟΔΟΣ*'"])).unwrap();
    assert_counts(&rules, &[("ΟΔΟΣΑ", 4, "οδοσα"), ("οδος", 4, "οδοσ")]);
}

#[test]
fn a_client_is_named_without_its_port_or_query() {
    let rules = [
        "value: 10.0.0.0/8, match: cidr",
        "value: '/o/{id}', match: path",
    ];
    let rules = load(source("", &rules)).unwrap();
    for (value, name) in [("10.1.1.1:5000", "k=10.1.1.1"), ("/o/1?a", "k=/o/1")] {
        let descriptor = Descriptor::new([("k", value)]);
        let trail = rules.walk(NodeId(0), &descriptor.entries);
        assert_eq!(rules.as_counted("d", &descriptor, &trail).to_string(), name);
    }
}

#[test]
fn a_client_is_named_by_its_network_where_that_leads_to_its_counter() {
    let rules = ["", "value: 10.0.0.16/28, match: cidr", "value: '11.*.1'"];
    let rules = load(source("ipv4_prefix: 24", &rules)).unwrap();
    for (address, name) in [
        ("10.0.0.1", "k=10.0.0.0/24"),
        ("10.0.0.17", "k=10.0.0.16/28"),
        ("11.0.0.1", "k=11.0.0.1"),
    ] {
        let descriptor = Descriptor::new([("k", address)]);
        let trail = rules.walk(NodeId(0), &descriptor.entries);
        assert_eq!(rules.as_counted("d", &descriptor, &trail).to_string(), name);
    }
}

#[test]
fn a_path_matches_as_envoy_and_a_browser_spell_it() {
    let rules = ["value: /api/login", "value: /menü", "value: '/a b'", ""];
    let rules = load(source("normalize_path: true", &rules)).unwrap();
    assert_counts(
        &rules,
        &[
            ("/api//../login", 4, "/api/login"),
            (r"/api\login", 4, "/api/login"),
            (r"\api\x\%2e%2E\login", 4, "/api/login"),
            ("/men%c3%bc", 5, "/men%C3%BC"),
            ("/menü", 5, "/men%C3%BC"),
            ("/a%20b", 6, "/a%20b"),
            ("/api%5Clogin", 7, "/api%5Clogin"),
            ("/men%fc", 7, "/men%FC"),
        ],
    );
    let rules = source("normalize_path: true, lowercase: true", &["value: /menü"]);
    assert_counts(&load(rules).unwrap(), &[("/MEN%C3%9C", 4, "/men%c3%bc")]);
}

#[test]
fn a_pattern_whose_reach_normalizing_changes_is_a_warning() {
    for (value, warning) in [
        ("'/*;jsessionid=*'", "what follows a `;`"),
        ("'/a;v=1'", "what follows a `;`"),
        ("'/*#top'", "drops the query"),
        ("'/a/*/../b'", "resolves the `..`"),
        ("'/a/*/'", "trailing slash"),
        ("'/menü.*', match: regex", "percent-encodes"),
    ] {
        let rules = source("normalize_path: true", &[&format!("value: {value}")]);
        assert_only(&load(rules).unwrap().warnings, warning);
    }
}

#[test]
fn a_translated_client_is_its_ipv4_address() {
    let options = "ipv6_prefix: 64";
    let rules = ["", "value: 192.0.2.0/24, match: cidr", "value: 203.0.113.3"];
    assert_counts(
        &load(source(options, &rules)).unwrap(),
        &[
            ("64:ff9b::198.51.100.2", 4, "198.51.100.2"),
            ("[64:FF9B::c000:201]:443", 5, "192.0.2.1"),
            ("64:ff9b::203.0.113.3", 6, "203.0.113.3"),
            ("2001:0:4136:e378:8000:63bf:3fff:fdd2", 5, "192.0.2.45"),
            ("64:ff9b:1::c000:201", 4, "64:ff9b:1::c000:201"),
            ("2001:db8::c000:201", 4, "2001:db8::/64"),
        ],
    );
    // A rule for IPv6 keeps the clients that no rule for IPv4 names, and counts them apart.
    for range in ["::/0", "64:ff9b::/96"] {
        let rules = source(options, &[&format!("value: '{range}', match: cidr")]);
        assert_counts(
            &load(rules).unwrap(),
            &[("64:ff9b::192.0.2.1", 4, "192.0.2.1")],
        );
    }
}

#[test]
fn translation_gives_no_client_another_rule_than_its_own() {
    let rules = [
        "",
        "value: 10.0.0.0/8, match: cidr",
        "value: 192.0.2.0/24, match: cidr",
        "value: '2001::/32', match: cidr",
    ];
    assert_counts(
        &load(source("ipv6_prefix: 64", &rules)).unwrap(),
        &[
            ("64:ff9b::10.0.0.1", 4, "64:ff9b::/64"),
            ("2001:0:4136:e378:8000:63bf:3fff:fdd2", 7, "192.0.2.45"),
        ],
    );
}

#[test]
fn a_new_prefix_names_the_family_whose_counts_it_loses() {
    for (before, after, family) in [
        ("", "ipv6_prefix: 64", "only for IPv6"),
        (
            "ipv6_prefix: 64",
            "ipv6_prefix: 64, ipv4_prefix: 24",
            "only for IPv4",
        ),
        ("", "ipv6_prefix: 64, lowercase: true", "in another way"),
    ] {
        let [before, after] = [before, after].map(|it| load(source(it, &[""])).unwrap());
        assert_only(&after.counts_lost_since(&before), family);
    }
}

#[test]
fn a_wildcard_makes_each_key_secret_but_spares_a_marker() {
    let rules = format!(
        "domain: d
keys: {{'*': {{secret: true}}, rule-1-match-0: {{lowercase: true}}}}
descriptors:
- key: route/*
  value: route/*
  descriptors:
  - {{key: rule-0-match-0, value: rule-0-match-0, {LIMIT}}}
  - {{key: rule-1-match-0, {LIMIT}}}"
    );
    let rules = load(rules).unwrap();
    assert_eq!(rules.warnings, []);
    let hash = secret::hash("k");
    for (key, sent, prepared, label) in [
        (
            "rule-0-match-0",
            "rule-0-match-0",
            "rule-0-match-0",
            "rule-0-match-0=rule-0-match-0",
        ),
        ("rule-1-match-0", "K", &hash, "rule-1-match-0"),
    ] {
        let request = Request::new(
            "d",
            [Descriptor::new([("route/*", "route/*"), (key, sent)])],
        );
        let descriptor = rules.prepare(&request).descriptors[0].to_string();
        assert_eq!(descriptor, format!("route/*=route/*,{key}={prepared}"));
        assert_eq!(reached(&rules, &descriptor).unwrap(), label);
    }
}

#[test]
fn a_secret_that_has_lost_its_place_is_not_quoted() {
    for rule in [
        "{key: k, value:sk-live-1}",
        "{key: k, value sk-live-1}",
        "{key: k, value=sk-live-1}",
        "{key: k, sk-live-1}",
        "{key: k, valeu:sk-live-1}",
        "{key: k, value: a,sk-live-1}",
        "{key: k, match: sk-live-1}",
        "{key: k, shadow_mode: true value:sk-live-1}",
        "{key: k, descriptors: sk-live-1}",
        "{key: k, descriptors: [sk-live-1]}",
        "{key: k, rate_limit: sk-live-1}",
        "key:k,value:sk-live-1",
    ] {
        let text = format!("domain: d\ndescriptors:\n- {rule}\nkeys: {{k: {{secret: true}}}}");
        let error = load(text).unwrap_err().to_string();
        assert!(
            error.starts_with("f:3:") && !error.contains("sk-live"),
            "{error}"
        );
    }
    let error = load(one_level(&["key: k, colour: red"])).unwrap_err();
    assert_only(&error.errors, "unknown field `colour`");
}
