//! Judges all that Envoy could send, against the rules.
//!
//! An error or a warning is a sure mistake. What may be meant, or cannot be known, is a note.

mod item;
mod listing;
mod route;
mod shape;
mod unsent;
mod unused;

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use self::item::Judged;
pub(crate) use self::listing::ListedRoute;
use super::config::{Config, Id, Item, Proxy, Version};
use crate::{
    rules::{NodeId, Reach, Reached, Rules, Shape},
    yaml::{Diagnostics, Place},
};

struct Checker<'a> {
    config: &'a Config,
    rules: &'a Rules,
    diagnostics: &'a mut Diagnostics,
    reach: Reach<'a>,
    /// Many routes send the same.
    reached: HashMap<(&'a str, Shape), Rc<Reached>>,
    /// Each item that is sent, with what it has reached on any route.
    judged: HashMap<Id, Judged<'a>>,
    /// Each item with each distinct thing that it has reached.
    noted: HashSet<(Id, *const Reached)>,
    /// The lists that some route chooses, and the per-route configs that some filter finds.
    used: HashSet<Id>,
    /// Of settings that may have no effect: why, or `None` once one has had some.
    idle_settings: HashMap<(Place, Id), Option<String>>,
    /// The domains that the files name.
    domains: HashSet<&'a str>,
    uses: HashMap<NodeId, RuleUse<'a>>,
    listing: Vec<ListedRoute>,
    sends_left: usize,
}

/// What is sent to one rule.
#[derive(Default)]
struct RuleUse<'a> {
    peek: Option<&'a Item>,
    late_charge: Option<&'a Item>,
    has_take: bool,
}

/// Routes times their items. Each is a line of the listing.
const MOST_SENDS: usize = 1_000_000;

/// Adds its findings to `diagnostics`, and returns what each route sends.
pub(crate) fn check(
    config: &Config,
    rules: &Rules,
    diagnostics: &mut Diagnostics,
) -> Vec<ListedRoute> {
    let mut checker = Checker {
        config,
        rules,
        diagnostics,
        reach: Reach::new(rules),
        reached: HashMap::default(),
        judged: HashMap::default(),
        noted: HashSet::default(),
        used: HashSet::default(),
        idle_settings: HashMap::default(),
        domains: HashSet::default(),
        uses: HashMap::default(),
        listing: Vec::new(),
        sends_left: MOST_SENDS,
    };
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
    let version = proxy.version.unwrap_or(Version::NEWEST);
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
