//! Rules that load with a warning, and those that must not get one.

use super::*;

#[test]
fn what_cannot_work_as_written_is_a_warning() {
    assert_eq!(load(CLEAN).unwrap().warnings, []);
    for (rules, warning) in [
        (
            &["key: a, value: 'x*'", "key: a, value: 'xy*'"][..],
            "`a=xy*` can never match",
        ),
        (&["key: a", "key: a, value: '*'"], "`a` can never match"),
        (
            &[
                "key: a, value: '/{x}', match: path",
                "key: a, value: '/{y}', match: path",
            ],
            "means the same",
        ),
        (
            &["key: a, rate_limit: {unit: day, shadow_mode: true}"],
            "it belongs in a descriptor",
        ),
        (
            &["key: a, rate_limit: {unit: day, burst: 1}"],
            "`burst` has no effect",
        ),
        (
            &["key: a, rate_limit: {unit: day, replaces: [{name: b}]}"],
            "no rule of this domain has that name",
        ),
        (&["key: a, key: b"], "`key` is repeated"),
    ] {
        assert_only(&load(one_level(rules)).unwrap().warnings, warning);
    }
}

fn warnings_of(rules: &[&str]) -> Vec<Diagnostic> {
    load(one_level(rules)).unwrap().warnings
}

#[test]
fn a_value_in_another_syntax_gets_the_fix() {
    for (fields, fix) in [
        ("value: '/orders/{id}'", "add `match: path`"),
        ("value: '/orders/{id}/*'", "add `match: path`"),
        ("value: '/orders/:id'", "as `{name}`, and add `match: path`"),
        ("value: 10.0.0.0/8", "add `match: cidr`"),
        ("value: '2001:db8::/32'", "add `match: cidr`"),
        ("value: '^/api'", "add `match: regex`"),
        ("value: '/api/.*'", "add `match: regex`"),
        ("value: '.*bot.*'", "add `match: regex`"),
        (r"value: 'bot-\d+'", "add `match: regex`"),
        ("value: '/u/[0-9]{4}'", "add `match: regex`"),
        ("value: '(GET|POST)'", "add `match: regex`"),
        ("value: 'GET|POST'", "add `match: regex`"),
        ("value: '/api/*', match: path", "remove `match`"),
        ("value: '/api/**', match: path", "remove `match`"),
        ("value: '/api/{rest...}', match: path", "takes one"),
        ("value: '/api/{*rest}', match: path", "takes one"),
        ("value: '/api/{rest=**}', match: path", "takes one"),
        ("value: '/u/:id', match: path", "write it as `{name}`"),
        ("value: '/u/<int:id>', match: path", "write it as `{name}`"),
        ("value: '/u/[id]', match: path", "write it as `{name}`"),
        ("value: '/u/{id:[0-9]+}', match: path", "which is ignored"),
        (r"value: '/u/\d+', match: path", "use `match: regex`"),
        ("value: '/api/*', match: regex", "write `/.*`"),
    ] {
        assert_only(&warnings_of(&[&format!("key: k, {fields}")]), fix);
    }
}

#[test]
fn a_value_that_is_really_sent_gets_no_warning() {
    for rule in [
        "key: masked_remote_address, value: 192.168.0.0/16",
        "key: generic_key, value: '/orders/{id}'",
        "key: header_match, value: '^/api/.*'",
        "key: 'rule-0-tier|^a.*-match-0', value: 'rule-0-tier|^a.*-match-0'",
        "key: k, value: '/orders/{id}', match: exact",
        "key: k, value: 10.0.0.1",
        "key: k, value: '10.0.*'",
        "key: k, value: '/files/report.*'",
        "key: k, value: '*.example.com'",
        "key: k, value: 'outbound|80||shop.svc'",
        "key: k, value: 'Mozilla/5.0 (X11; Linux x86_64)'",
        r"key: k, value: 'CORP\sam'",
        "key: k, value: '[::1]:80'",
        "key: k, value: '/v1/models/m:predict'",
        "key: k, value: '/odata/$metadata', match: path",
        "key: k, value: '/u/{id=*}', match: path",
    ] {
        assert_eq!(warnings_of(&[rule]), [], "{rule}");
    }
}

#[test]
fn a_flag_on_every_level_is_quiet_only_if_each_limit_below_has_it() {
    let above = |flag: &str, second: &str| {
        let limit = "rate_limit: {unit: day}";
        let below = format!("[{{key: b, {flag}: true, {limit}}}, {{key: c, {second}{limit}}}]");
        warnings_of(&[&format!("key: a, {flag}: true, descriptors: {below}")])
    };
    for flag in ["shadow_mode", "quota_mode", "detailed_metric"] {
        assert_eq!(above(flag, &format!("{flag}: true, ")), []);
        assert_only(&above(flag, ""), "do not inherit");
    }
}

#[test]
fn an_interval_that_spans_the_window_is_a_warning() {
    let synced = |interval| {
        let limit = format!("unit: second, sync_interval: {interval}");
        warnings_of(&[&format!("key: a, rate_limit: {{{limit}}}")])
    };
    assert_only(&synced("1s"), "such as 100ms");
    assert_eq!(synced("250ms"), []);
}

#[test]
fn a_shadow_quota_is_a_warning_only_beside_an_enforced_one() {
    let shadow = "key: a, quota_mode: true, shadow_mode: true, rate_limit: {unit: day}";
    let quota = "key: b, quota_mode: true, rate_limit: {unit: day}";
    let ordinary = "key: b, rate_limit: {unit: day}";
    assert_only(&warnings_of(&[shadow, quota]), "not even `b` in f:4");
    assert_eq!(warnings_of(&[shadow, ordinary]), []);

    let options = LoadOptions {
        all_quotas: true,
        ..LoadOptions::default()
    };
    let rules = Rules::from_files(&[file("f", one_level(&[shadow, ordinary]))], options);
    assert_only(&rules.unwrap().warnings, "QUOTA_MODE");
}

#[test]
fn a_rule_that_a_take_cannot_reach_is_a_warning() {
    let leased = "lease_key: id, rate_limit: {in_flight: 2}";
    let plain = "rate_limit: {unit: day}";
    let below = |fields| format!("descriptors: [{{key: model, {fields}}}]");
    let warnings = |[one, other]: [&str; 2], [first, second]: [&str; 2]| {
        warnings_of(&[
            &format!("key: user, {one} {first}"),
            &format!("key: user, {other} {second}"),
        ])
    };
    let (bare, exact, wildcard) = ("", "value: ab,", "value: 'a*',");
    for values in [
        [bare, exact],
        [exact, bare],
        [wildcard, exact],
        [bare, wildcard],
    ] {
        assert_only(
            &warnings(values, [leased, plain]),
            "give it `lease_key: id` too",
        );
        assert_only(
            &warnings(values, [&below(leased), &below(plain)]),
            "limits no take",
        );
        assert_eq!(warnings(values, [leased, leased]), []);
        assert_eq!(
            warnings(values, [leased, "rate_limit: {unlimited: true}"]),
            []
        );
    }
    assert_eq!(warnings([exact, "value: b,"], [leased, plain]), []);
}

#[test]
fn limits_that_work_against_each_other_are_a_warning() {
    let burst = "{unit: second, requests_per_unit: 9, algorithm: gcra}";
    for (limits, warning) in [
        (
            "{unit: day, requests_per_unit: 4, block_for: [2m, 10m]}",
            Some("may refuse for 1d"),
        ),
        (
            "{unit: day, requests_per_unit: 4, algorithm: gcra, block_for: 1h}",
            Some("for 6h"),
        ),
        (
            "{unit: hour, requests_per_unit: 60, algorithm: gcra, block_for: 1m}",
            None,
        ),
        (
            "{unit: minute, requests_per_unit: 4, block_for: [1h, 7d]}",
            None,
        ),
        (
            &format!("{burst}, {{unit: month}}"),
            Some("use up the month"),
        ),
        (&format!("{{unit: day}}, {burst}"), Some("use up the day")),
        (&format!("{burst}, {{unit: month, charge: always}}"), None),
        (
            &format!("{burst}, {{unit: month, algorithm: sliding_window}}"),
            None,
        ),
    ] {
        let warnings = warnings_of(&[&format!("key: a, rate_limits: [{limits}]")]);
        match warning {
            Some(warning) => assert_only(&warnings, warning),
            None => assert_eq!(warnings, [], "{limits}"),
        }
    }
}

#[test]
fn a_month_with_no_calendar_is_only_a_note() {
    let rules = |fields| load(one_level(&[&format!("key: a, rate_limit: {{{fields}}}")])).unwrap();
    assert_only(&rules("unit: month").notes(), "30 days, counted from 1970");
    assert_eq!(rules("unit: month").warnings, []);
    assert_eq!(rules("unit: month, time_zone: UTC").notes(), []);
    assert_eq!(rules("unit: month, algorithm: gcra").notes(), []);
}

#[test]
fn a_calendars_mistake_gets_a_fix_that_fits_it() {
    for (field, fix) in [
        ("time_zone: PST", "`America/Los_Angeles`"),
        ("time_zone: WST", "use a name such as"),
        ("time_zone: UTC+2", "use a name such as"),
        ("time_zone: Europe/Berln", "`Europe/Berlin`"),
        ("starts_on: 15th", "a plain number, such as 15"),
    ] {
        let rule = format!("key: a, rate_limit: {{unit: month, {field}}}");
        assert_only(&load(one_level(&[&rule])).unwrap_err().errors, fix);
    }
}
