//! Lists the live counters of a domain, a page at a time.
//!
//! The store is scanned for keys, the limiter says whose each is, and a peek reads it. Nothing is
//! kept between two pages.

mod listed;
mod page;
mod query;
mod reader;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::timeout};

pub(crate) use self::{
    listed::{ListedCounter, ListedLimit},
    page::CounterPage,
    query::{CounterQuery, Share},
};
use self::{query::Cursor, reader::PageReader};
use crate::{
    limiter::{Active, KeyReader, Limiter, unescaped_start_of},
    model::Error,
    rules::NodeId,
    store::{
        memory::Memory,
        redis::Redis,
        scan::{KeyPage, Position},
    },
};

const SCAN_TIMEOUT: Duration = Duration::from_secs(5);

const SIZES_MAY_DIFFER: &str = "a client whose requests bring a size for its rule's own window is shown \
    against the rule's size, as that is all the store knows";

pub(crate) enum CounterStore {
    Memory(Arc<Memory>),
    Redis(Arc<Redis>),
    Memcached,
}

pub(crate) struct Counters {
    limiter: Arc<Limiter>,
    /// One page is made at a time, which bounds the memory and the load of any number of scans.
    store: Mutex<CounterStore>,
    /// Whether all replicas have the same counters.
    pub are_shared: bool,
}

impl Counters {
    pub fn new(limiter: Arc<Limiter>, store: CounterStore) -> Self {
        Self {
            limiter,
            are_shared: !matches!(store, CounterStore::Memory(_)),
            store: Mutex::new(store),
        }
    }

    pub async fn page(&self, query: &CounterQuery) -> Result<CounterPage, Error> {
        let cursor = query.cursor()?;
        let store = self.store.lock().await;
        root_of(&*self.active()?, &query.domain)?;
        let scanned = self.scan(&store, query, cursor.map(|it| it.position)).await;

        let (limiter, active) = (&*self.limiter, self.active()?);
        let exceptions = active.exceptions.load_full();
        let reader = PageReader {
            limiter,
            keys: KeyReader {
                planner: limiter.planner(&active.rules, exceptions.as_deref()),
                of_trials: query.trial,
                expects_overrides: limiter.reporter.answers_to_overrides.get() != [0; 3],
            },
            query,
            root: root_of(&active, &query.domain)?,
        };
        let mut page = reader.read_scanned(&scanned).await;
        if cursor.is_none() {
            reader.add_bans(&mut page).await;
            page.notes.extend(query.doubt(&active.rules, reader.root));
            if !query.trial && (reader.keys.expects_overrides || active.rules.has_resizable) {
                page.notes.push(SIZES_MAY_DIFFER.into());
            }
        }
        if let Some(top) = query.top {
            ListedCounter::keep_fullest(&mut page.counters, top);
        }
        scanned
            .gaps
            .into_iter()
            .for_each(|gap| page.add_reason(gap));
        let has_gap = !page.reasons.is_empty() || cursor.is_some_and(|it| it.has_gap);
        let next = scanned.next.map(|position| Cursor { position, has_gap });
        page.next = next.map(|it| it.to_string());
        page.complete = next.is_none() && !has_gap;
        Ok(page)
    }

    fn active(&self) -> Result<Arc<Active>, Error> {
        self.limiter.active.load_full().ok_or(Error::NoRules)
    }

    async fn scan(
        &self,
        store: &CounterStore,
        query: &CounterQuery,
        from: Option<Position>,
    ) -> KeyPage {
        match store {
            CounterStore::Memory(memory) => {
                memory.scan(query.trial, from, self.limiter.clock.now())
            }
            CounterStore::Redis(redis) => {
                let scan = redis.scan(unescaped_start_of(&query.domain), from);
                let scanned = timeout(SCAN_TIMEOUT, scan).await;
                scanned.unwrap_or_else(|_| KeyPage::failed("Redis did not answer the scan in time"))
            }
            CounterStore::Memcached => KeyPage::failed("memcached has no command to list its keys"),
        }
    }
}

fn root_of(active: &Active, domain: &str) -> Result<NodeId, Error> {
    let unknown = || Error::BadRequest(active.rules.why_no_domain(domain));
    active.rules.domain(domain).ok_or_else(unknown)
}
