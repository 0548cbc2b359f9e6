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
