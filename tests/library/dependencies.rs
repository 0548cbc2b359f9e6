//! What each feature makes a user compile.

use std::{collections::BTreeSet, process::Command};

/// Each crate's name and version, with build dependencies and Headgate itself.
fn crates(features: &str) -> BTreeSet<String> {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--locked", "--edges=normal,build", "--prefix=none"])
        .args(["--no-default-features", "--features", features])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    let tree = String::from_utf8(output.stdout).unwrap();
    let lines = tree.lines().map(|line| line.trim_end_matches(" (*)"));
    lines.map(str::to_owned).collect()
}

fn assert_lacks(features: &str, prefixes: &[&str]) {
    let crates = crates(features);
    assert!(crates.iter().any(|name| name.starts_with("serde ")));
    for prefix in prefixes {
        let found = crates.iter().find(|name| name.starts_with(prefix));
        assert_eq!(found, None, "with the features {features:?}");
    }
}

#[test]
fn the_bare_library_is_at_most_60_crates() {
    let crates = crates("");
    assert!((2..=60).contains(&crates.len()), "{crates:#?}");
}

#[test]
fn only_redis_needs_an_async_runtime() {
    for features in ["", "tower"] {
        let runtimes = ["tokio", "async-", "smol ", "futures-executor", "mio "];
        assert_lacks(features, &runtimes);
    }
}

#[test]
fn only_the_server_needs_its_frameworks() {
    let frameworks = ["tonic", "hyper", "axum", "opentelemetry", "tower "];
    assert_lacks("redis,tower", &frameworks);
}
