//! Rewrites a request as its domain's `keys` ask, before anything else sees it.
//!
//! Values are normalized, and secret ones become hashes. So no later step can give one away.

use std::borrow::Cow;

use super::{
    Matcher, NodeId, Rules,
    keys::{DomainKeys, KeyOptions},
    matcher::address,
    secret,
};
use crate::{
    model::{Descriptor, Entry, LeaseId, Request},
    yaml::suggestion,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sender {
    /// Hashes are public, so a client must not get anywhere by sending one.
    Client,
    Operator,
}

impl Rules {
    /// A caller's request, as it is matched, counted and reported.
    pub(crate) fn prepare<'r>(&self, request: &'r Request) -> Cow<'r, Request> {
        self.prepare_from(Sender::Client, request)
    }

    /// Likewise for an operator's command, where a secret may be given by its hash.
    pub(crate) fn prepare_command<'r>(&self, request: &'r Request) -> Cow<'r, Request> {
        self.prepare_from(Sender::Operator, request)
    }

    fn prepare_from<'r>(&self, sender: Sender, request: &'r Request) -> Cow<'r, Request> {
        let mut prepared = self.with_keys_applied(sender, request);
        if self.has_leases {
            self.part_leases(&mut prepared);
        }
        prepared
    }

    fn with_keys_applied<'r>(&self, sender: Sender, request: &'r Request) -> Cow<'r, Request> {
        let mut prepared = Cow::Borrowed(request);
        if !self.has_keys {
            return prepared;
        }
        let root = self.domain(&request.domain);
        let keys = match root {
            Some(root) => self.node(root).keys.as_deref(),
            None => Some(&self.secret_keys),
        };
        let Some(keys) = keys else {
            return prepared;
        };
        for (index, descriptor) in request.descriptors.iter().enumerate() {
            for (position, value) in self.new_values(sender, keys, root, &descriptor.entries) {
                prepared.to_mut().descriptors[index].entries[position].value = value;
            }
        }
        prepared
    }

    /// The values that change, each with the position of its entry.
    fn new_values(
        &self,
        sender: Sender,
        keys: &DomainKeys,
        root: Option<NodeId>,
        entries: &[Entry],
    ) -> Vec<(usize, String)> {
        // These depend on the rule that the value reaches, so the walk goes as far as the last.
        let needs_its_level = |entry: &Entry| {
            let options = keys.get(&entry.key, &entry.value);
            options.secret || (options.has_prefix() && entry.value.contains(':'))
        };
        let last_walked = entries.iter().rposition(needs_its_level);
        let mut changes = Vec::new();
        let mut parent = root;
        for (position, entry) in entries.iter().enumerate() {
            let options = keys.get(&entry.key, &entry.value);
            let value = if !options.secret {
                self.matched(parent, entry, options)
            } else if sender == Sender::Operator && secret::is_hash(&entry.value) {
                entry.value.as_str().into()
            } else {
                let clear = self.matched(parent, entry, options);
                self.hash(parent, &entry.key, &clear, options).into()
            };
            if last_walked.is_some_and(|last| position < last) {
                parent = parent.and_then(|parent| self.step(parent, &entry.key, &value));
            }
            if value != entry.value {
                changes.push((position, value.into_owned()));
            }
        }
        changes
    }

    /// With a hash for the value of each key that is secret in any domain.
    pub(crate) fn without_secrets(&self, descriptor: &Descriptor) -> Descriptor {
        let mut shown = descriptor.clone();
        for Entry { key, value } in &mut shown.entries {
            let options = self.secret_keys.get(key, value);
            if options.secret && !secret::is_hash(value) {
                *value = secret::hash(value);
            }
        }
        shown
    }

    /// The same for a descriptor that reaches no rule, where a secret key may be misspelt.
    pub(crate) fn without_likely_secrets(
        &self,
        domain: &str,
        descriptor: &Descriptor,
    ) -> Descriptor {
        let mut shown = self.without_secrets(descriptor);
        let trail = self
            .domain(domain)
            .map(|root| self.walk(root, &descriptor.entries));
        for Entry { key, value } in &mut shown.entries[trail.map_or(0, |it| it.len())..] {
            let is_alike = !suggestion(key, self.secret_keys.secrets()).is_empty();
            if is_alike && !secret::is_hash(value) {
                *value = secret::hash(value);
            }
        }
        shown
    }

    /// The rule below `parent` that takes an entry as a client sends it.
    pub(super) fn step_unprepared(&self, parent: NodeId, entry: &Entry) -> Option<NodeId> {
        let options = self.node(parent).key_options(&entry.key, &entry.value);
        let value = self.matched(Some(parent), entry, options);
        match options.secret {
            true => self.step_by_secret(parent, &entry.key, &value, &secret::hash(&value)),
            false => self.step(parent, &entry.key, &value),
        }
    }

    /// The spelling that is matched. Under a prefix, a translated client is its IPv4 address, unless
    /// a rule names its IPv6 address.
    pub(super) fn matched<'e>(
        &self,
        parent: Option<NodeId>,
        entry: &'e Entry,
        options: KeyOptions,
    ) -> Cow<'e, str> {
        let value = options.normalize(&entry.value);
        let may_be_translated = options.has_prefix() && value.contains(':');
        let network = may_be_translated.then(|| address::parse(&value)).flatten();
        let Some(client) = network.and_then(address::translated) else {
            return value;
        };
        let client = client.to_string();
        let matcher_for = |value: &str| {
            let shown = options.secret.then(|| secret::hash(value));
            let shown = shown.as_deref().unwrap_or(value);
            let rule = self.step_by_secret(parent?, &entry.key, value, shown)?;
            Some(&self.node(rule).matcher).filter(|it| !matches!(it, Matcher::Any))
        };
        let stays = match matcher_for(&value) {
            None => false,
            Some(Matcher::Cidr(range)) if range.prefix_len() == 0 => matcher_for(&client).is_none(),
            Some(_) => true,
        };
        if stays { value } else { client.into() }
    }

    /// The hash of what a secret value is counted under. It leads to the same rule as the value.
    fn hash(&self, parent: Option<NodeId>, key: &str, value: &str, options: KeyOptions) -> String {
        let whole = secret::hash(value);
        let rule = parent.and_then(|parent| self.step_by_secret(parent, key, value, &whole));
        let counted = match rule {
            Some(rule) => self.node(rule).canonical(value, options),
            None => options.network(value),
        };
        let hash = if counted == value {
            whole.clone()
        } else {
            secret::hash(&counted)
        };
        if rule == parent.and_then(|parent| self.step(parent, key, &hash)) {
            return hash;
        }
        match rule {
            Some(rule) => secret::tagged(&hash, &self.node(rule).tag()),
            None => whole,
        }
    }

    /// Takes the entry that names a lease out of each descriptor, so that it is in no key or stat.
    fn part_leases(&self, request: &mut Cow<'_, Request>) {
        let Some(root) = self.domain(&request.domain) else {
            return;
        };
        for index in 0..request.descriptors.len() {
            if self.ends_in_lease(root, &request.descriptors[index].entries) {
                let descriptor = &mut request.to_mut().descriptors[index];
                descriptor.lease = descriptor
                    .entries
                    .pop()
                    .map(|name| LeaseId::of(&name.value));
            }
        }
    }

    fn ends_in_lease(&self, root: NodeId, entries: &[Entry]) -> bool {
        let Some((last, others)) = entries.split_last() else {
            return false;
        };
        let trail = self.walk(root, others);
        let reached = trail.last().filter(|_| trail.len() == others.len());
        let leasing = reached.and_then(|id| self.node(*id).leasing());
        leasing.is_some_and(|leasing| *leasing.key == last.key)
    }
}
