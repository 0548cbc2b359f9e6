//! Sets, lists and removes exceptions, in this replica's copy and in their table in Redis.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::{
    sync::{Mutex, MutexGuard},
    time::{Instant, timeout, timeout_at},
};

use super::{
    granted::Granted,
    order::{ExceptionError, MAX_EXCEPTIONS, Order},
};
use crate::{
    limiter::{
        Active, Limiter,
        exceptions::{Client, Exception, Index, Listed, Resolved, Table},
    },
    model::{Descriptor, Error, Micros, Request},
    store::{
        health::Pool,
        redis::{Edit, ExceptionTable, TableError},
    },
    telemetry::throttled,
};

const LIST_TIMEOUT: Duration = Duration::from_secs(2);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);
const NO_ANSWER: &str = "no answer in time";

pub(crate) enum Storage {
    Memory,
    Redis(Box<ExceptionTable>),
    Memcached,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Listing<T = Listed> {
    pub exceptions: Vec<T>,
    /// Why the list may be out of date.
    pub stale: Option<String>,
}

impl<T> Listing<T> {
    pub fn of(exceptions: Vec<T>) -> Self {
        Self {
            exceptions,
            stale: None,
        }
    }
}

/// An exception, and the name that it is stored under.
type Named = (Arc<str>, Arc<Resolved>);

/// One step from a table to the next.
#[derive(Default)]
struct Change {
    /// For each descriptor, the exceptions that it had.
    removed: Vec<Vec<Named>>,
    /// For each descriptor, if they are being set: its exception, and the warnings about it.
    added: Vec<(Arc<Resolved>, Vec<String>)>,
}

/// One domain's live exceptions, by each of the ways in which an operator may name them.
#[derive(Default)]
struct Lookup<'i> {
    by_id: HashMap<&'i [u8], Vec<Named>>,
    by_listed_text: HashMap<&'i str, Vec<Named>>,
}

impl<'i> Lookup<'i> {
    fn new(index: &'i Index, domain: &str, now: Micros) -> Self {
        let mut lookup = Self::default();
        for (name, resolved) in &index.by_name {
            let (client, named) = (&resolved.client, (name.clone(), resolved.clone()));
            if !resolved.exception.is_live(now) || client.domain != domain {
                continue;
            }
            for id in client.ids() {
                lookup.by_id.entry(id).or_default().push(named.clone());
            }
            let same_text = lookup.by_listed_text.entry(&client.counted);
            same_text.or_default().push(named);
        }
        lookup
    }

    fn of_client(&self, client: &Client) -> Vec<Named> {
        let found = client.ids().filter_map(|id| self.by_id.get(&**id));
        let mut found = Vec::from_iter(found.flatten().cloned());
        found.sort_by(|one, other| one.0.cmp(&other.0));
        found.dedup_by(|one, other| one.0 == other.0);
        found
    }

    /// A list shows a pattern's text, which need not lead to the pattern's rule.
    fn listed_as(&self, descriptor: &Descriptor, client: &Client) -> Option<Vec<Named>> {
        let as_typed = self.by_listed_text.get(&*descriptor.to_string());
        let in_unknown_domain = || {
            self.by_listed_text
                .get(&*client.counted)
                .filter(|_| client.id.is_none())
        };
        as_typed.or_else(in_unknown_domain).cloned()
    }
}

pub(crate) struct Registry {
    pub(super) limiter: Arc<Limiter>,
    /// Held through each read and change, so that an older table never replaces a newer one.
    storage: Mutex<Storage>,
    pub(super) pool: Option<Arc<Pool>>,
}

impl Registry {
    pub fn new(limiter: Arc<Limiter>, storage: Storage) -> Arc<Self> {
        let pool = match &storage {
            Storage::Redis(table) => Some(table.pool()),
            Storage::Memory | Storage::Memcached => None,
        };
        Arc::new(Self {
            limiter,
            storage: Mutex::new(storage),
            pool,
        })
    }

    /// Reads the table if it has changed.
    pub(super) async fn refresh(&self) -> Result<(), ExceptionError> {
        Ok(self.read(&mut *self.storage.lock().await).await?)
    }

    /// The same, and returns whether there is one. If not, it keeps no connection.
    pub(super) async fn look(&self) -> Result<bool, TableError> {
        let mut storage = self.storage.lock().await;
        let read = self.read(&mut storage).await;
        let Storage::Redis(redis) = &mut *storage else {
            return Ok(false);
        };
        if redis.is_missing() {
            redis.hang_up();
        }
        read.map(|()| !redis.is_missing())
    }

    async fn read(&self, storage: &mut Storage) -> Result<(), TableError> {
        let Storage::Redis(redis) = storage else {
            return Ok(());
        };
        let Some(rows) = redis.read_if_changed().await? else {
            return Ok(());
        };
        let known = self.limiter.exception_table();
        let mut table = Table::default();
        for (name, text) in rows {
            let Ok(exception) = serde_json::from_slice::<Exception>(&text) else {
                throttled!(warn, "an exception in Redis is malformed, and is ignored");
                continue;
            };
            let same = known.get(name.as_str()).filter(|it| ***it == exception);
            let exception = same.cloned().unwrap_or_else(|| Arc::new(exception));
            table.insert(name.into(), exception);
        }
        if redis.is_missing() && !known.is_empty() {
            let count = known.len();
            tracing::warn!("Redis has lost the exceptions, of which there were {count}");
        } else if table != known {
            tracing::info!("exceptions read from Redis: {}", table.len());
        }
        self.limiter.set_exceptions(table);
        Ok(())
    }

    fn active(&self) -> Result<Arc<Active>, Error> {
        self.limiter.active.load_full().ok_or(Error::NoRules)
    }

    pub(super) fn index(&self) -> Arc<Index> {
        self.active().map(|it| index_of(&it)).unwrap_or_default()
    }

    async fn open(&self) -> Result<MutexGuard<'_, Storage>, ExceptionError> {
        let mut storage = self.storage.lock().await;
        if matches!(*storage, Storage::Memcached) {
            return Err(ExceptionError::Memcached);
        }
        self.read(&mut storage).await?;
        Ok(storage)
    }

    /// If Redis cannot be read, it lists those that this replica applies.
    pub async fn list(&self) -> Result<Listing, ExceptionError> {
        let stale = match timeout(LIST_TIMEOUT, self.open()).await {
            Ok(Ok(_)) => None,
            Ok(Err(error @ ExceptionError::Unread(_))) => Some(error),
            Ok(Err(error)) => return Err(error),
            Err(_) => Some(ExceptionError::Unread(NO_ANSWER.into())),
        };
        let now = self.limiter.clock.now();
        let index = index_of(&*self.active()?);
        let live = index
            .by_name
            .values()
            .filter(|it| it.exception.is_live(now));
        let mut exceptions = Vec::from_iter(live.map(|it| index.listed(it, now)));
        exceptions.sort_by(|a, b| (&a.domain, &a.descriptor).cmp(&(&b.domain, &b.descriptor)));
        let stale = stale.map(|error| error.to_string());
        Ok(Listing { exceptions, stale })
    }

    /// Gives each descriptor the exception, in place of any that it had. All get it, or none.
    pub async fn set(
        &self,
        request: &Request,
        order: &Order,
    ) -> Result<Vec<Granted>, ExceptionError> {
        request.check()?;
        let plan = |active: &Active, now| {
            let (rules, index) = (&active.rules, index_of(active));
            let lookup = Lookup::new(&index, &request.domain, now);
            let mut change = Change::default();
            for descriptor in &request.descriptors {
                let resolved = order.resolve(rules, &request.domain, descriptor, now)?;
                let trail = &resolved.client.found.trail;
                let warnings = rules.taken_as_text(&request.domain, &descriptor.entries, trail);
                change.removed.push(lookup.of_client(&resolved.client));
                change.added.push((Arc::new(resolved), warnings));
            }
            Ok(change)
        };
        let change = self.change(plan).await?;
        let now = self.limiter.clock.now();
        let mut granted = Vec::new();
        for ((added, warnings), replaced) in change.added.into_iter().zip(change.removed) {
            let listed = added.listed(now);
            log(&listed, "an operator set an exception");
            let replaced = replaced.iter().map(|(_, old)| old.listed(now)).collect();
            let is_counted = !added.is_ban() && !added.is_exempt();
            granted.push(Granted::new(listed, is_counted, replaced, warnings));
        }
        Ok(granted)
    }

    pub async fn remove(&self, request: &Request) -> Result<Vec<Listed>, ExceptionError> {
        request.check()?;
        let plan = |active: &Active, now| {
            let index = index_of(active);
            let lookup = Lookup::new(&index, &request.domain, now);
            let mut change = Change::default();
            for descriptor in &request.descriptors {
                let client = Client::of(&active.rules, &request.domain, descriptor.clone());
                let own = Some(lookup.of_client(&client)).filter(|own| !own.is_empty());
                let Some(own) = own.or_else(|| lookup.listed_as(descriptor, &client)) else {
                    return Err(ExceptionError::NotFound {
                        domain: client.domain,
                        descriptor: client.counted,
                    });
                };
                change.removed.push(own);
            }
            Ok(change)
        };
        let change = self.change(plan).await?;
        let now = self.limiter.clock.now();
        let removed = change.removed.iter().flatten();
        let listed = Vec::from_iter(removed.map(|(_, resolved)| resolved.listed(now)));
        for exception in &listed {
            log(exception, "an operator removed an exception");
        }
        Ok(listed)
    }

    /// Plans again whenever another replica has changed the table first.
    async fn change(
        &self,
        plan: impl Fn(&Active, Micros) -> Result<Change, ExceptionError>,
    ) -> Result<Change, ExceptionError> {
        let deadline = Instant::now() + CHANGE_TIMEOUT;
        loop {
            let opened = timeout_at(deadline, self.open()).await;
            let mut storage = opened.map_err(|_| ExceptionError::Unread(NO_ANSWER.into()))??;
            let now = self.limiter.clock.now();
            let change = plan(&*self.active()?, now)?;
            let (table, edit) = self.table_after(&change, now)?;
            if let Storage::Redis(redis) = &mut *storage {
                let written = redis.write_if_unchanged(&edit).await;
                if !written.map_err(|cause| ExceptionError::Unconfirmed(cause.to_string()))? {
                    continue;
                }
            }
            self.limiter.set_exceptions(table);
            return Ok(change);
        }
    }

    /// Each change also clears out what has expired.
    fn table_after(&self, change: &Change, now: Micros) -> Result<(Table, Edit), ExceptionError> {
        let mut table = self.limiter.exception_table();
        let mut edit = Edit::default();
        for (name, _) in table.extract_if(|_, exception| !exception.is_live(now)) {
            edit.removed.push(name.to_string());
        }
        for (name, _) in change.removed.iter().flatten() {
            if table.remove(name).is_some() {
                edit.removed.push(name.to_string());
            }
        }
        // Two of the descriptors may be one client.
        let mut clients = HashSet::default();
        for (added, _) in change
            .added
            .iter()
            .filter(|it| clients.insert(&it.0.client.id))
        {
            let client = (&added.exception.domain, &added.exception.entries);
            let digest = Sha256::digest(serde_json::json!(client).to_string());
            let name = crate::model::hex::encode(&digest[..16]);
            let text = serde_json::json!(added.exception).to_string();
            table.insert(name.as_str().into(), added.exception.clone());
            edit.added.push((name, text));
        }
        if table.len() > MAX_EXCEPTIONS {
            return Err(ExceptionError::Full);
        }
        Ok((table, edit))
    }
}

fn index_of(active: &Active) -> Arc<Index> {
    active.exceptions.load_full().unwrap_or_default()
}

pub(super) fn log(exception: &Listed, event: &str) {
    tracing::warn!(
        domain = exception.domain,
        descriptor = exception.descriptor,
        limit = exception.limit,
        expires_at = exception.expires_at,
        note = exception.note,
        "{event}"
    );
}
