//! Reads the counters behind a page of keys.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::{listed::ListedCounter, page::CounterPage, query::CounterQuery};
use crate::{
    admin::usage::peek_at,
    limiter::{KeyOwner, KeyOwners, KeyReader, Limiter, Purpose},
    model::Request,
    rules::NodeId,
    store::{Scope, scan::KeyPage},
};

/// The peeks share the calls' connections, where a call may wait behind all that are under way.
const KEYS_PER_SLICE: usize = 32;
const SLICES_AT_ONCE: usize = 2;
const READ_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct PageReader<'a> {
    pub limiter: &'a Limiter,
    pub keys: KeyReader<'a>,
    pub query: &'a CounterQuery,
    pub root: NodeId,
}

/// A key's name, and whether it is on the Redis for limits by the second.
type StoredKey = (Bytes, bool);

impl PageReader<'_> {
    /// It leaves out the banned.
    pub async fn read_scanned(&self, scanned: &KeyPage) -> CounterPage {
        let mut page = CounterPage {
            scanned: scanned.keys.len(),
            ..CounterPage::default()
        };
        let keys = scanned
            .keys
            .iter()
            .map(|name| (name.clone(), scanned.is_per_second));
        self.read(&Vec::from_iter(keys), false, &mut page).await;
        page
    }

    /// A ban counts nothing, so no scan finds most of its clients.
    pub async fn add_bans(&self, page: &mut CounterPage) {
        let planner = &self.keys.planner;
        let (rules, now) = (planner.rules, planner.clock.now());
        let index = planner.exceptions.filter(|_| !self.query.trial);
        let mut keys = Vec::new();
        for ban in index.iter().flat_map(|it| it.by_name.values()) {
            let client = &ban.client;
            let applies = ban.exception.is_live(now) && ban.policy.is_ok();
            if !ban.is_ban() || !applies || client.domain != self.query.domain {
                continue;
            }
            let request = Request::new(&client.domain, [client.prepared.clone()]);
            let plan = planner.plan(&request, Purpose::Usage);
            if let Some(charge) = plan.rows.first().and_then(|row| row.charge()) {
                keys.push((charge.key.name.clone(), charge.key.is_per_second));
            } else if self
                .query
                .wants_client(rules, self.root, &client.prepared, &client.found)
            {
                let counter = ListedCounter::of_ban_without_rule(ban.listed(now));
                page.counters
                    .extend(Some(counter).filter(|it| self.query.wants_counter(it)));
            }
        }
        self.read(&keys, true, page).await;
    }

    async fn read(&self, keys: &[StoredKey], of_bans: bool, page: &mut CounterPage) {
        let slices = keys
            .chunks(KEYS_PER_SLICE)
            .map(|it| self.read_slice(it, of_bans));
        let mut slices = stream::iter(Vec::from_iter(slices)).buffer_unordered(SLICES_AT_ONCE);
        while let Some(slice) = slices.next().await {
            let Some(mut slice) = slice else {
                return page.add_reason("the store did not answer in time".into());
            };
            page.counters.append(&mut slice.counters);
            slice.reasons.into_iter().for_each(|it| page.add_reason(it));
            // The memory store answers at once, and this thread also follows the exceptions.
            tokio::task::yield_now().await;
        }
    }

    /// `None` if the store is too slow.
    async fn read_slice(&self, keys: &[StoredKey], of_bans: bool) -> Option<CounterPage> {
        let rules = self.keys.planner.rules;
        let read = keys
            .iter()
            .map(|(name, is_per_second)| self.keys.read(name.clone(), *is_per_second));
        let wanted = Vec::from_iter(read.filter(|key| {
            let has_ban = key.owners.iter().any(|it| it.row.is_banned());
            has_ban == of_bans && key.owners.iter().any(|it| self.wants(it))
        }));
        let owners = wanted.iter().flat_map(|key| &key.owners);
        let peeks = owners.filter_map(|it| peek_at(rules, &it.row)).collect();
        let outcomes = timeout(READ_TIMEOUT, self.limiter.send_directly(peeks)).await;
        let mut outcomes = outcomes.ok()?.into_iter();

        let mut slice = CounterPage::default();
        for key in &wanted {
            let own = Vec::from_iter(outcomes.by_ref().take(key.owners.len()));
            match own.into_iter().collect::<Result<Vec<_>, _>>() {
                Ok(answers) => {
                    let counter = ListedCounter::of(&self.keys.planner, key, &answers);
                    slice
                        .counters
                        .extend(counter.filter(|it| self.query.wants_counter(it)));
                }
                // Another program's key, which only looks like an override's.
                Err(error) if error.scope == Scope::Key && is_of_no_rule(key) => {}
                Err(error) => slice.add_reason(format!("some counters cannot be read: {error}")),
            }
        }
        Some(slice)
    }

    fn wants(&self, owner: &KeyOwner) -> bool {
        let (rules, found) = (self.keys.planner.rules, &owner.row.found);
        owner.root == self.root
            && self
                .query
                .wants_client(rules, self.root, &owner.descriptor, found)
    }
}

fn is_of_no_rule(key: &KeyOwners) -> bool {
    key.owners.iter().all(|it| it.row.found.is_override())
}
