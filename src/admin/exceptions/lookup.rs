//! Finds the exceptions that an operator's descriptor names.

use std::sync::Arc;

use foldhash::HashMap;

use crate::{
    limiter::exceptions::{Client, Index, Resolved},
    model::{Descriptor, Micros},
};

/// An exception, and the name that it is stored under.
type Named = (Arc<str>, Arc<Resolved>);

/// The live exceptions, by each of the ways in which an operator may name them.
#[derive(Default)]
pub(super) struct Lookup<'i> {
    by_id: HashMap<&'i [u8], Vec<Named>>,
    by_listed_text: HashMap<(&'i str, &'i str), Vec<Named>>,
}

impl<'i> Lookup<'i> {
    pub fn new(index: &'i Index, now: Micros) -> Self {
        let mut lookup = Self::default();
        for (name, resolved) in &index.by_name {
            let (client, named) = (&resolved.client, (name.clone(), resolved.clone()));
            if !resolved.exception.is_live(now) {
                continue;
            }
            for id in client.ids() {
                lookup.by_id.entry(id).or_default().push(named.clone());
            }
            let same_text = lookup
                .by_listed_text
                .entry((&client.domain, &client.counted));
            same_text.or_default().push(named);
        }
        lookup
    }

    pub fn of_client(&self, client: &Client) -> Vec<Named> {
        let found = client.ids().filter_map(|id| self.by_id.get(&**id));
        let mut found = Vec::from_iter(found.flatten().cloned());
        found.sort_by(|one, other| one.0.cmp(&other.0));
        found.dedup_by(|one, other| one.0 == other.0);
        found
    }

    /// A list shows a pattern's text, which need not lead to the pattern's rule.
    pub fn listed_as(&self, descriptor: &Descriptor, client: &Client) -> Option<Vec<Named>> {
        let listed_as = |text: &str| self.by_listed_text.get(&(&*client.domain, text)).cloned();
        let in_unknown_domain = || listed_as(&client.counted).filter(|_| client.id.is_none());
        listed_as(&descriptor.to_string()).or_else(in_unknown_domain)
    }
}
