//! Says which descriptors are one client, for the purpose of an exception.

use std::{borrow::Cow, sync::Arc};

use smallvec::SmallVec;

use crate::{
    limiter::matching::Match,
    model::{Descriptor, Entry, Request},
    rules::{NodeId, Rules, secret},
};

/// Stands for one counter's client, within one set of rules.
pub(crate) type ClientId = SmallVec<[u8; 128]>;

/// Each key with the value that it is counted under.
fn counted<'a>(
    rules: &'a Rules,
    root: Option<NodeId>,
    found: &'a Match,
    entries: &'a [Entry],
) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
    entries.iter().enumerate().map(move |(position, entry)| {
        let step = found.trail.get(position).filter(|_| found.rule.is_some());
        let value = match (step, root) {
            (Some(id), _) => rules.node(*id).counted_value(entry),
            (None, Some(root)) => rules
                .node(root)
                .key_options(&entry.key, &entry.value)
                .network(&entry.value),
            (None, None) => entry.value.as_str().into(),
        };
        (entry.key.as_str(), value)
    })
}

fn push_entry(id: &mut ClientId, key: &str, value: &str) {
    for text in [key, value] {
        id.extend_from_slice(text.as_bytes());
        // No UTF-8 text holds this byte.
        id.push(0xFF);
    }
}

/// `found` is the match of the entries alone, whatever override came with them.
pub(crate) fn client_id(rules: &Rules, root: NodeId, found: &Match, entries: &[Entry]) -> ClientId {
    let mut id = ClientId::from_slice(&found.rule.unwrap_or(root).0.to_le_bytes());
    for (key, value) in counted(rules, Some(root), found, entries) {
        push_entry(&mut id, key, &value);
    }
    id
}

/// A second id for a client with a secret, which names no rule.
///
/// A stored hash cannot be matched against the patterns of edited rules, so only the client's calls
/// show which rule takes it now. There is none where a hash may stand for several values.
pub(crate) fn secret_id(
    rules: &Rules,
    root: NodeId,
    found: &Match,
    entries: &[Entry],
) -> Option<ClientId> {
    let mut id = ClientId::from_slice(&root.0.to_le_bytes());
    let mut has_secret = false;
    for (position, (key, value)) in counted(rules, Some(root), found, entries).enumerate() {
        let options = rules.node(root).key_options(key, &entries[position].value);
        if !options.secret {
            push_entry(&mut id, key, &value);
            continue;
        }
        let rule = found.trail.get(position);
        if options.has_prefix() || rule.is_some_and(|id| rules.node(*id).respells_values()) {
            return None;
        }
        push_entry(&mut id, key, secret::without_tag(&entries[position].value));
        has_secret = true;
    }
    has_secret.then_some(id)
}

/// The client that an operator's descriptor names.
pub(crate) struct Client {
    pub domain: String,
    /// With any secret hashed.
    pub prepared: Descriptor,
    /// As its counter names it: a network, say, and not one address.
    pub counted: String,
    /// `None` in an unknown domain.
    pub id: Option<Arc<[u8]>>,
    pub secret_id: Option<Arc<[u8]>>,
    pub found: Match,
    pub is_shared: bool,
    /// The walk ended at a hash, whose tag names a pattern that the rules no longer have.
    pub has_lost_pattern: bool,
}

impl Client {
    pub fn of(rules: &Rules, domain: &str, descriptor: Descriptor) -> Self {
        let request = Request::new(domain, [descriptor]);
        let mut request = rules.prepare_command(&request).into_owned();
        let prepared = request.descriptors.pop().unwrap_or_default();
        let entries = &prepared.entries;
        let root = rules.domain(domain);
        let found = root.map_or_else(Match::default, |root| Match::by_rule(rules, root, entries));
        let shares = |id: &NodeId| rules.node(*id).flags.share_threshold;
        let is_shared = found.rule.is_some() && found.trail.iter().any(shares);
        let is_secret = |entry: &Entry| rules.key_options(domain, entry).secret;
        // The hash of a shared pattern leads to no rule, so no command could take it back.
        let counted = if is_shared && entries.iter().any(is_secret) {
            prepared.to_string()
        } else {
            Descriptor::new(counted(rules, root, &found, entries)).to_string()
        };
        let secret_id = root.and_then(|root| secret_id(rules, root, &found, entries));
        let unmatched = entries.get(found.trail.len()).filter(|it| is_secret(it));
        Self {
            domain: request.domain,
            counted,
            id: root.map(|root| client_id(rules, root, &found, entries)[..].into()),
            is_shared,
            secret_id: secret_id.map(|id| id[..].into()),
            has_lost_pattern: unmatched.is_some_and(|it| secret::tag_of(&it.value).is_some()),
            found,
            prepared,
        }
    }

    /// Whether some rule is sure to take a secret whose pattern has gone, if no other pattern does.
    pub fn has_a_rule_in_reserve(&self, rules: &Rules) -> bool {
        let mut entries = self.prepared.entries.clone();
        let unmatched = entries.get_mut(self.found.trail.len());
        let Some(lost) = unmatched.filter(|_| self.has_lost_pattern) else {
            return false;
        };
        lost.value = secret::without_tag(&lost.value).to_owned();
        let root = rules.domain(&self.domain);
        root.is_some_and(|root| Match::by_rule(rules, root, &entries).rule.is_some())
    }

    /// The key and the prefix length, if a value is a network that holds several counters.
    pub fn wider_network(&self, rules: &Rules, entries: &[Entry]) -> Option<(String, u8)> {
        let mut entries = entries.iter().filter(|_| !self.is_shared);
        entries.find_map(|entry| {
            let options = rules.key_options(&self.domain, entry);
            Some((entry.key.clone(), options.prefix_dividing(&entry.value)?))
        })
    }

    pub fn ids(&self) -> impl Iterator<Item = &Arc<[u8]>> {
        self.id.iter().chain(&self.secret_id)
    }
}
