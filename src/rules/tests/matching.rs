//! Which rule an entry reaches.

use super::*;

#[test]
fn matchers_are_tried_in_their_stated_order() {
    let rules = load(one_level(&[
        "key: k",
        "key: k, value: '1.*'",
        "key: k, value: '[0-9/].*', match: regex",
        "key: k, value: '2.*'",
        "key: k, value: 1.0.0.0/8, match: cidr",
        "key: k, value: 1.2.0.0/16, match: cidr",
        "key: k, value: '2001:db8::/32', match: cidr",
        "key: k, value: '/{a}/b', match: path",
        "key: k, value: '/a/{b}', match: path",
        "key: k, value: /a/c",
        "key: k, value: 1.2.3.4",
    ]));
    let rules = rules.unwrap();
    for (value, rule) in [
        ("1.2.3.4", "k=1.2.3.4"),
        ("1.2.3.5", "k=1.2.0.0/16"),
        ("::ffff:1.2.3.5", "k=1.2.0.0/16"),
        ("1.3.0.0", "k=1.0.0.0/8"),
        ("2001:DB8::1", "k=2001:db8::/32"),
        ("/a/c", "k=/a/c"),
        ("/a/b?x=/y", "k=/a/{b}"),
        ("/z/b", "k=/{a}/b"),
        ("/a/", "k=[0-9/].*"),
        ("1.x", "k=1.*"),
        ("2.x", "k=[0-9/].*"),
        ("x1", "k"),
        ("", "k"),
    ] {
        assert_eq!(
            reached(&rules, &format!("k={value}")).as_deref(),
            Some(rule),
            "{value}"
        );
    }
}

#[test]
fn a_regexs_classes_are_ascii_and_may_repeat() {
    let fits = |regex: &str, value: &str| {
        let rules = load(one_level(&[&format!(
            "key: k, value: '{regex}', match: regex"
        )]))
        .unwrap();
        reached(&rules, &format!("k={value}")).is_some()
    };
    assert!(
        fits(r"[\w-]{1,512}", "a-b_1") && fits(r"\D\s\S.", "é éé") && fits(r"[^\d]\\d", r"x\d")
    );
    assert!(!fits(r"\d", "٣") && !fits(r"\w{2}", "abc"));
}

#[test]
fn a_catalogs_endpoint_that_a_key_does_not_list_takes_no_other_limit() {
    let rules = load(
        r#"{"methods": ["GET"], "paths": ["/o/{id}/{x}", "/o/new/{x}", "/{a}/7/b", "/o/{y}/b"],
        "endpoints": [{"p": 0, "m": 0}, {"p": 1, "m": 0}, {"p": 2, "m": 0}, {"p": 3, "m": 0}],
        "apilimits": [{"key": "k", "limits": [{"ep": 0, "rl": 1}]}]}"#,
    );
    let rules = rules.unwrap();
    let endpoint = |path| reached(&rules, &format!("api_key=k,method=GET,path={path}")).unwrap();
    assert_eq!(
        ["/o/7/a", "/o/new/a", "/o/7/b"].map(endpoint),
        ["path=/o/{id}/{x}", "path=/o/new/{x}", "path=/o/{y}/b"]
    );
    assert_eq!((rules.limited().count(), rules.warnings.len()), (1, 0));
}

#[test]
fn a_catalog_takes_its_keys_literally() {
    let rules = load(CATALOG).unwrap();
    assert_eq!(
        reached(&rules, "api_key=k*,method=GET,path=/a/1").as_deref(),
        Some("path=/a/{id}")
    );
    assert_eq!(reached(&rules, "api_key=key,method=GET,path=/a/1"), None);
}

#[test]
fn a_range_takes_an_address_with_a_port_and_a_network_that_it_holds() {
    let rules = load(one_level(&[
        "key: k, value: 10.0.0.0/8, match: cidr",
        "key: k, value: 10.1.2.0/24, match: cidr",
        "key: k, value: '2001:db8::/32', match: cidr",
    ]));
    let rules = rules.unwrap();
    for (value, rule) in [
        ("10.1.2.3:443", Some("k=10.1.2.0/24")),
        ("10.1.2.3/32", Some("k=10.1.2.0/24")),
        ("10.1.2.0/24", Some("k=10.1.2.0/24")),
        ("10.1.2.0/23", Some("k=10.0.0.0/8")),
        ("[::ffff:10.0.0.1]:80", Some("k=10.0.0.0/8")),
        ("2001:db8::/64", Some("k=2001:db8::/32")),
        ("[2001:db8::1]:443", Some("k=2001:db8::/32")),
        ("[2001:db8::1]", Some("k=2001:db8::/32")),
        ("2001:db8::1%eth0", Some("k=2001:db8::/32")),
        ("10.0.0.0/7", None),
        ("10.0.0.1:65536", None),
        ("10.0.0.1:", None),
        ("[10.0.0.1]:80", None),
    ] {
        let found = reached(&rules, &format!("k={value}"));
        assert_eq!(found.as_deref(), rule, "{value}");
    }
}

#[test]
fn an_entry_that_spells_out_a_wildcard_key_and_its_value_is_an_exact_match() {
    let rules = load(one_level(&[
        "key: '*_com', value: '*_com'",
        "key: '*_eu_com', value: '*_eu_com'",
    ]));
    let rules = rules.unwrap();
    let rule = |descriptor| reached(&rules, descriptor).unwrap();
    assert_eq!(rule("*_eu_com=*_eu_com"), "*_eu_com=*_eu_com");
    assert_eq!(rule("a_eu_com=a_eu_com"), "*_com=*_com");
    assert_eq!(rules.warnings, []);
}

#[test]
fn a_catalogs_parameter_may_be_a_part_of_a_segment() {
    let rules = load(
        r#"{"methods": ["get"], "paths": ["/f/{n}", "/f/{n}.json", "/f/{n}.{e}", "/f/a.json"],
        "endpoints": [{"p": 0, "m": 0}, {"p": 1, "m": 0}, {"p": 2, "m": 0}, {"p": 3, "m": 0}],
        "apilimits": [{"key": "k", "limits": [{"ep": 0.0, "rl": 60.0}, {"ep": 1, "rl": 1e3}]}]}"#,
    );
    let rules = rules.unwrap();
    for (path, template) in [
        ("/f/b.json", "/f/{n}.json"),
        ("/f/b.c.json?x", "/f/{n}.json"),
        ("/f/b.xml", "/f/{n}.{e}"),
        ("/f/a.json", "/f/a.json"),
        ("/f/.json", "/f/{n}"),
        ("/f/b.", "/f/{n}"),
    ] {
        let found = reached(&rules, &format!("api_key=k,method=GET,path={path}"));
        assert_eq!(found, Some(format!("path={template}")), "{path}");
    }
    let sizes = rules.nodes().filter_map(|(_, node)| node.policy());
    let sizes: Vec<_> = sizes.map(|policy| policy.limits[0].requests).collect();
    assert_eq!(sizes, [60, 1_000]);
    assert_eq!(rules.warnings, []);
}
