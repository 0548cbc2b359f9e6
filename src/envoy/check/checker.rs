//! What a check has found so far. The files beside this one add its steps.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::listing::ListedRoute;
use crate::{
    envoy::config::{Config, Id, Item},
    rules::{NodeId, Reach, Reached, Rules, Shape},
    yaml::{Diagnostics, Place},
};

pub(super) struct Checker<'a> {
    pub config: &'a Config,
    pub rules: &'a Rules,
    pub diagnostics: &'a mut Diagnostics,
    pub reach: Reach<'a>,
    /// Many routes send the same.
    pub reached: HashMap<(&'a str, Shape), Rc<Reached>>,
    /// Each item that is sent, with what it has reached on any route.
    pub judged: HashMap<Id, Judged<'a>>,
    /// Each item with each distinct thing that it has reached.
    pub noted: HashSet<(Id, *const Reached)>,
    /// The lists that some route chooses, and the per-route configs that some filter finds.
    pub used: HashSet<Id>,
    /// Of settings that may have no effect: why, or `None` once one has had some.
    pub idle_settings: HashMap<(Place, Id), Option<String>>,
    /// The domains that the files name.
    pub domains: HashSet<&'a str>,
    /// With the reason for each, which takes a search.
    pub unknown_domains: HashMap<&'a str, String>,
    pub uses: HashMap<NodeId, RuleUse<'a>>,
    pub listing: Vec<ListedRoute>,
    pub sends_left: usize,
}

/// What is sent to one rule.
#[derive(Default)]
pub(super) struct RuleUse<'a> {
    pub peek: Option<&'a Item>,
    pub late_charge: Option<&'a Item>,
    pub has_take: bool,
    pub is_charged: bool,
}

/// Routes times their items. Each is a line of the listing.
pub(super) const MOST_SENDS: usize = 1_000_000;

/// An item may be shared by routes and domains, and is a mistake only if it fits none.
pub(super) struct Judged<'a> {
    pub item: &'a Item,
    pub fits: bool,
    /// The first domain in which it reaches no rule.
    pub miss: Option<(&'a str, Shape)>,
}

/// An item as one route sends it.
pub(super) struct Sent<'a> {
    pub item: &'a Item,
    pub domain: &'a str,
    pub reached: Rc<Reached>,
}

impl<'a> Checker<'a> {
    pub fn new(config: &'a Config, rules: &'a Rules, diagnostics: &'a mut Diagnostics) -> Self {
        Self {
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
            unknown_domains: HashMap::default(),
            uses: HashMap::default(),
            listing: Vec::new(),
            sends_left: MOST_SENDS,
        }
    }
}
