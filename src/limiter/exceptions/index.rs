//! Finds a descriptor's exception during a call, and applies it.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{
    Exception, Resolved, Table,
    client::{client_id, secret_id},
    resolve::{Listed, follows_secret},
};
use crate::{
    limiter::matching::Match,
    model::{Descriptor, Entry, Micros},
    rules::{NodeId, Rules},
    telemetry::throttled,
};

const OUTRANKED: &str = "it has no effect: its client now shares a counter with one that has a newer \
    exception; set the one that is meant again";

/// Exceptions by a client's id, the newest first. An edit of `keys` can make one client of several.
#[derive(Default)]
struct ByClient(HashMap<Arc<[u8]>, smallvec::SmallVec<[Arc<Resolved>; 1]>>);

impl ByClient {
    fn add(&mut self, id: &Arc<[u8]>, resolved: &Arc<Resolved>) {
        let exceptions = self.0.entry(id.clone()).or_default();
        exceptions.push(resolved.clone());
        exceptions.sort_by_key(|each| std::cmp::Reverse(each.exception.set_at));
    }

    fn live(&self, id: &[u8], now: Micros) -> Option<&Arc<Resolved>> {
        let mut exceptions = self.0.get(id)?.iter();
        exceptions.find(|each| each.exception.is_live(now))
    }
}

/// A table of exceptions, resolved against one set of rules.
#[derive(Default)]
pub(crate) struct Index {
    pub(crate) by_name: HashMap<Arc<str>, Arc<Resolved>>,
    by_client: ByClient,
    /// Those that follow their client's secret, by `secret_id`.
    by_secret: ByClient,
    /// The rules that have any, so that the others' calls build no client's id.
    rules: HashSet<Option<NodeId>>,
}

impl Index {
    /// For a new table. `previous` is an index for the same rules, whose work is reused.
    pub fn of_table(rules: &Rules, table: &Table, previous: Option<&Self>) -> Option<Arc<Self>> {
        Self::build(table, previous, |exception, known| match known {
            Some(known) => known.clone(),
            None => Arc::new(Resolved::new(rules, exception.clone(), None)),
        })
    }

    /// For new rules. `previous` is an index for the old ones.
    pub fn of_rules(rules: &Rules, table: &Table, previous: Option<&Self>) -> Option<Arc<Self>> {
        Self::build(table, previous, |exception, known| {
            let earlier = known.map(AsRef::as_ref);
            Arc::new(Resolved::new(rules, exception.clone(), earlier))
        })
    }

    fn build(
        table: &Table,
        previous: Option<&Self>,
        resolve: impl Fn(&Arc<Exception>, Option<&Arc<Resolved>>) -> Arc<Resolved>,
    ) -> Option<Arc<Self>> {
        if table.is_empty() {
            return None;
        }
        let mut index = Self::default();
        for (name, exception) in table {
            let known = previous.and_then(|previous| previous.by_name.get(name));
            let known = known.filter(|it| Arc::ptr_eq(&it.exception, exception));
            index.add(name.clone(), resolve(exception, known));
        }
        Some(Arc::new(index))
    }

    fn add(&mut self, name: Arc<str>, resolved: Arc<Resolved>) {
        let client = &resolved.client;
        if let (Some(id), Ok(_)) = (&client.id, &resolved.policy) {
            self.rules.insert(client.found.rule);
            self.by_client.add(id, &resolved);
        }
        if let Some(id) = &client.secret_id
            && follows_secret(&resolved.exception, client)
        {
            self.by_secret.add(id, &resolved);
        }
        self.by_name.insert(name, resolved);
    }

    /// Whether an edit has made one client of two, and the other's exception holds.
    fn is_outranked(&self, resolved: &Arc<Resolved>, now: Micros) -> bool {
        let id = resolved.client.id.as_ref();
        let in_force = id.and_then(|id| self.by_client.live(id, now));
        in_force.is_some_and(|it| resolved.policy.is_ok() && !Arc::ptr_eq(it, resolved))
    }

    pub fn has_problem(&self, resolved: &Arc<Resolved>, now: Micros) -> bool {
        resolved.has_problem() || self.is_outranked(resolved, now)
    }

    pub fn listed(&self, resolved: &Arc<Resolved>, now: Micros) -> Listed {
        let mut listed = resolved.listed(now);
        if self.is_outranked(resolved, now) {
            listed.problem = Some(OUTRANKED.into());
        }
        listed
    }

    /// `by_rule` is the match of the entries alone.
    fn find(
        &self,
        rules: &Rules,
        root: NodeId,
        by_rule: &Match,
        entries: &[Entry],
        now: Micros,
    ) -> Option<Arc<Resolved>> {
        if self.rules.contains(&by_rule.rule) {
            let id = client_id(rules, root, by_rule, entries);
            if let Some(resolved) = self.by_client.live(&id, now) {
                return Some(resolved.clone());
            }
        }
        if self.by_secret.0.is_empty() {
            return None;
        }
        let id = secret_id(rules, root, by_rule, entries)?;
        let moved = self
            .by_secret
            .live(&id, now)?
            .with_secrets_of(rules, root, entries);
        // Another entry may have the same text under two rules.
        if moved.client.found.rule != by_rule.rule {
            return None;
        }
        if let Err(cause) = &moved.policy {
            let descriptor = &moved.client.prepared;
            throttled!(
                warn,
                "the exception for {descriptor} has no effect: {cause}"
            );
            return None;
        }
        Some(Arc::new(moved))
    }

    /// Gives a match the limits of its client's exception, if there is one.
    pub fn apply(
        &self,
        rules: &Rules,
        root: NodeId,
        descriptor: &Descriptor,
        found: &mut Match,
        now: Micros,
    ) -> Option<Arc<Resolved>> {
        let entries = &descriptor.entries;
        let walked = found
            .is_override()
            .then(|| Match::by_rule(rules, root, entries));
        let by_rule = walked.as_ref().unwrap_or(found);
        let is_limited = by_rule.rule.is_some() || walked.is_some();
        if !is_limited {
            return None;
        }
        let resolved = self.find(rules, root, by_rule, entries, now)?;

        if let Some(by_rule) = walked.filter(|walked| walked.rule.is_some()) {
            *found = by_rule;
        }
        if let Ok(Some(policy)) = &resolved.policy {
            found.policy = Some(policy.clone());
        } else if let (Some(size), Some(sent)) = (resolved.exception.sizes.first(), &found.policy) {
            let limits = sent.limits.iter().map(|limit| limit.resized(size.requests));
            found.policy = Some(Arc::new(sent.with_limits(limits)));
        }
        // An exempt client keeps its policy, so that its quota stays one that has room.
        found.unlimited = resolved.is_exempt();
        Some(resolved)
    }
}
