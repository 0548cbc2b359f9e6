use std::collections::BTreeMap;

use super::*;

fn variables(pairs: &[(&str, &str)]) -> Variables {
    pairs
        .iter()
        .map(|(name, value)| ((*name).to_owned(), (*value).to_owned()))
        .collect()
}

fn store(pairs: &[(&str, &str)], config: Option<&str>) -> String {
    Settings::read(variables(pairs), config.map(Path::new))
        .unwrap()
        .store
        .backend
        .describe()
}

/// Each row of the page's tables is: the names, their default, and what they do.
#[test]
fn the_settings_page_lists_every_variable_with_its_default() {
    let mut env = Env::new(variables(&[("USE_DOG_STATSD_MOGRIFIERS", "<name>")]));
    Settings::read_from(&mut env, None);
    let in_code = BTreeMap::from_iter(env.known);

    let quoted = |cell: &str| {
        cell.split('`')
            .skip(1)
            .step_by(2)
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    let rows = include_str!("../../docs/settings.md")
        .lines()
        .filter(|line| line.starts_with("| `"));
    let in_docs: BTreeMap<_, _> = rows
        .flat_map(|row| {
            let cells: Vec<_> = row.split('|').collect();
            quoted(cells[1])
                .into_iter()
                .map(move |name| (name, quoted(cells[2]).pop().unwrap_or_default()))
        })
        .collect();

    let differing: Vec<_> = in_code
        .iter()
        .chain(&in_docs)
        .filter(|(name, _)| in_code.get(*name) != in_docs.get(*name))
        .collect();
    assert_eq!(differing, []);
}

#[test]
fn memory_is_the_default_only_under_config() {
    assert_eq!(
        store(&[], None),
        "Redis at /var/run/nutcracker/ratelimit.sock"
    );
    assert!(store(&[], Some("rules")).starts_with("memory"));
    assert_eq!(
        store(
            &[("REDIS_URL", "redis://user:secret@cache/2")],
            Some("rules")
        ),
        "Redis at cache:6379"
    );
}

#[test]
fn every_mistake_is_named_at_once_and_no_secret_is() {
    let set = variables(&[
        ("PORT", "http"),
        ("SHADOW_MODE", "yes"),
        ("REDIS_URL", "redis://:secret@cache/x"),
    ]);
    let mistakes = Settings::read(set, None).err().unwrap();
    let expected = [
        r#"PORT="http" is not valid; expected a number from 0 to 65535"#,
        r#"SHADOW_MODE="yes" is not valid; expected true or false"#,
        r#"REDIS_URL="redis://[hidden]@cache/x" is not valid; expected host:port, a socket's path, or redis[s]://user:password@host:port/db"#,
    ];
    assert_eq!(Vec::from_iter(mistakes.lines()), expected);
}

#[test]
fn a_url_that_would_show_its_password_is_refused_without_showing_it() {
    for (kind, url) in [
        ("sentinel", "redis://:secret@a:1,redis://:secret@b:1"),
        ("single", "unix:///redis.sock?password=secret"),
        ("single", "cache:6379/0?password=secret"),
        ("single", "redis://cache:6379/x?password=a@secret"),
        ("cluster", ":secret@cache:6379"),
    ] {
        let mistakes = Settings::read(variables(&[("REDIS_TYPE", kind), ("REDIS_URL", url)]), None)
            .err()
            .unwrap();
        assert!(
            mistakes.starts_with("REDIS_URL=") && !mistakes.contains("secret"),
            "{mistakes}"
        );
    }
}

#[test]
fn only_a_variable_without_effect_gets_a_note() {
    let set = variables(&[
        ("REDIS_POOL_SIZE", "many"),
        ("MEMCACHE_TLS", "true"),
        ("SHADOW_MODE", "1"),
        ("UNKNOWN", "x"),
    ]);
    let expected = [
        "REDIS_POOL_SIZE has no effect: one connection to each node carries all its calls",
        "MEMCACHE_TLS has no effect: the store is not memcached",
    ];
    assert_eq!(Settings::read(set, None).unwrap().notes, expected);
}
