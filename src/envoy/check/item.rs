//! Judges one item: whether it can be sent, what it reaches, and how a request gets round it.

use std::rc::Rc;

use super::{
    checker::{Checker, Judged, Sent},
    shape::Sender,
};
use crate::{
    envoy::config::{Domain, Item},
    rules::Reached,
};

/// The reason for each miss is a search of its level.
const MOST_EXPLAINED: usize = 50;

impl<'a> Checker<'a> {
    pub(super) fn send(
        &mut self,
        sender: Sender<'a>,
        item: &'a Item,
        domain: &'a Domain,
    ) -> Sent<'a> {
        if !self.is_for_local_limiter(item) {
            self.domain(domain);
        }
        Sent {
            item,
            domain: &domain.name,
            reached: self.judge(sender, item, &domain.name),
        }
    }

    pub(super) fn judge(&mut self, sender: Sender, item: &'a Item, domain: &'a str) -> Rc<Reached> {
        if !self.judged.contains_key(&item.id) {
            self.timing(item);
            self.sources(sender, item);
        }
        let key = (domain, sender.shape(item));
        let reached = match self.reached.get(&key) {
            Some(reached) => reached.clone(),
            None => {
                let reached = Rc::new(self.reach.of(domain, &key.1));
                self.reached.insert(key.clone(), reached.clone());
                reached
            }
        };
        let judged = self.judged.entry(item.id).or_insert(Judged {
            item,
            fits: false,
            miss: None,
        });
        judged.fits |= reached.is_whole;
        if !reached.is_whole && judged.miss.is_none() && self.rules.domain(domain).is_some() {
            judged.miss = Some(key);
        }
        // The same ends have been noted for this item, on an earlier route.
        if self.noted.insert((item.id, Rc::as_ptr(&reached))) {
            self.note_uses(item, &reached);
            self.query_string(item, &reached);
        }
        reached
    }

    pub(super) fn unmatched_items(&mut self) {
        let mut all = Vec::from_iter(std::mem::take(&mut self.judged).into_values());
        all.sort_unstable_by_key(|it| it.item.id);
        let mut searches = 0..MOST_EXPLAINED;
        for Judged { item, fits, miss } in all {
            let Some((domain, shape)) = miss.filter(|_| !item.has_override()) else {
                continue;
            };
            let reasons = match searches.next() {
                Some(_) => self.reach.why_none(domain, &shape),
                None => "mend those before it to see why".into(),
            };
            if self.is_for_local_limiter(item) {
                let message = format!(
                    "this item reaches no rule in the domain `{domain}`, and seems meant for \
                     Envoy's local limiter"
                );
                self.diagnostics.note(&item.place, message);
            } else if fits {
                let message = format!(
                    "on some routes this item reaches no rule in the domain `{domain}`: {reasons}"
                );
                self.diagnostics.note(&item.place, message);
            } else {
                let message =
                    format!("this item can reach no rule in the domain `{domain}`: {reasons}");
                self.diagnostics.error(&item.place, message);
            }
        }
    }

    /// For an item that was tried in domains which it may not be sent in.
    pub(super) fn forgive_partial_fit(&mut self, item: &Item) {
        if let Some(judged) = self.judged.get_mut(&item.id).filter(|it| it.fits) {
            judged.miss = None;
        }
    }

    pub(super) fn is_for_local_limiter(&self, item: &Item) -> bool {
        let fits = |keys: &Vec<String>| {
            keys.iter()
                .all(|key| item.actions.iter().any(|it| it.key == *key))
                && item
                    .actions
                    .iter()
                    .all(|it| it.may_skip() || keys.contains(&it.key))
        };
        item.stage.is_some() && self.config.local_descriptors.iter().any(fits)
    }

    fn query_string(&mut self, item: &Item, reached: &Reached) {
        let Some((position, rule)) = reached.escaped_by_query else {
            return;
        };
        let (action, node) = (&item.actions[position], self.rules.node(rule));
        let message = format!(
            "`:path` holds the query string, so a request with one escapes the rule `{}` ({}): it \
             gets a new counter, or no match; \
             add `keys: {{{}: {{normalize_path: true}}}}` to the rules",
            self.rules.label(rule),
            node.place.short(),
            action.key
        );
        self.diagnostics.warn(&action.place, message);
    }
}
