//! Judges all that Envoy could send, against the rules.
//!
//! An error or a warning is a sure mistake. What may be meant, or cannot be known, is a note.

mod checker;
mod choice;
mod filter;
mod inputs;
mod item;
mod lease;
mod listing;
mod route;
mod shape;
mod sources;
mod unsent;
mod unused;

use self::checker::Checker;
pub(crate) use self::listing::ListedRoute;
use super::config::{Config, Proxy, Version};
use crate::{rules::Rules, yaml::Diagnostics};

/// Adds its findings to `diagnostics`, and returns what each route sends.
pub(crate) fn check(
    config: &Config,
    rules: &Rules,
    diagnostics: &mut Diagnostics,
) -> Vec<ListedRoute> {
    let mut checker = Checker::new(config, rules, diagnostics);
    for proxy in &config.proxies {
        checker.chains(proxy);
    }
    if checker.sends_left == 0 {
        return Vec::new();
    }
    checker.unused();
    checker.unmatched_items();
    checker.rule_uses();
    checker.listing
}

/// Adds the findings that need no rules.
pub(crate) fn check_alone(config: &Config, diagnostics: &mut Diagnostics) {
    for gap in config.gaps() {
        diagnostics.note(&gap.place, &gap.message);
    }
    config
        .proxies
        .iter()
        .for_each(|proxy| check_version(proxy, diagnostics));
}

fn check_version(proxy: &Proxy, diagnostics: &mut Diagnostics) {
    let version = proxy.assumed_version();
    for field in &proxy.unknown_fields {
        if version > Version::NEWEST {
            let message = format!("as of {}, {}", Version::NEWEST, field.message);
            diagnostics.note(&field.place, message);
        } else {
            diagnostics.error(&field.place, &field.message);
        }
    }
    for (place, feature) in proxy.features.iter().filter(|it| version < it.1.since) {
        let (name, since, otherwise) = (feature.name, feature.since, feature.otherwise);
        diagnostics.warn(
            place,
            format!("{name} needs Envoy {since}; {version} {otherwise}"),
        );
    }
}
