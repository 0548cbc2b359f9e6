//! Reads and changes the exceptions, in this replica's copy and in their table in Redis.

use std::{sync::Arc, time::Duration};

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::{
    sync::{Mutex, MutexGuard},
    time::{Instant, timeout, timeout_at},
};

use super::{
    backup::{Backup, BackupRow},
    granted::Granted,
    lookup::Lookup,
    order::{ExceptionError, MAX_EXCEPTIONS, Order},
};
use crate::{
    limiter::{
        Active, Limiter,
        exceptions::{Client, Exception, Index, Listed, Table},
    },
    model::{Error, Micros, Request, hex},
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

/// One step from a table to the next.
#[derive(Default)]
pub(super) struct Change {
    /// By their names.
    pub removed: Vec<Arc<str>>,
    pub added: Vec<Arc<Exception>>,
    /// It is checked, and not made.
    pub is_dry_run: bool,
}

pub(crate) struct Registry {
    pub(super) limiter: Arc<Limiter>,
    /// Held through each read and change, so that an older table never replaces a newer one.
    storage: Mutex<Storage>,
    pub(super) pool: Option<Arc<Pool>>,
    /// The name of a row in Redis that cannot be read, if there is any.
    malformed: parking_lot::Mutex<Option<String>>,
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
            malformed: Default::default(),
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
        let (mut table, mut malformed) = (Table::default(), None);
        for (name, text) in rows {
            let Ok(exception) = serde_json::from_slice::<Exception>(&text) else {
                throttled!(warn, "an exception in Redis is malformed, and is ignored");
                malformed = Some(name);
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
        *self.malformed.lock() = malformed;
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
        Listed::sort(&mut exceptions);
        let stale = stale.map(|error| error.to_string());
        Ok(Listing { exceptions, stale })
    }

    /// The whole table as the store has it now, or else nothing.
    pub async fn export(&self) -> Result<Backup, ExceptionError> {
        let opened = timeout(CHANGE_TIMEOUT, self.open()).await;
        let _storage = opened.map_err(|_| ExceptionError::Unread(NO_ANSWER.into()))??;
        if let Some(name) = self.malformed.lock().clone() {
            return Err(ExceptionError::Unread(format!(
                "the field `{name}` of their hash is malformed; mend or delete it"
            )));
        }
        let (active, now) = (self.active()?, self.limiter.clock.now());
        let index = index_of(&active);
        let live = index
            .by_name
            .values()
            .filter(|it| it.exception.is_live(now));
        let rows = live.map(|it| BackupRow::of(&active.rules, it, index.listed(it, now).problem));
        Ok(Backup::new(rows.collect()))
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
            let lookup = Lookup::new(&index, now);
            let (mut change, mut granted) = (Change::default(), Vec::new());
            let mut clients = HashSet::default();
            for descriptor in &request.descriptors {
                let added = order.resolve(rules, &request.domain, descriptor, now)?;
                let trail = &added.client.found.trail;
                let warnings = rules.taken_as_text(&request.domain, &descriptor.entries, trail);
                let mut replaced = Vec::new();
                for (name, old) in lookup.of_client(&added.client) {
                    change.removed.push(name);
                    replaced.push(old.listed(now));
                }
                let is_counted = !added.is_ban() && !added.is_exempt();
                granted.push(Granted::new(
                    added.listed(now),
                    is_counted,
                    replaced,
                    warnings,
                ));
                // Two of the descriptors may be one client.
                if clients.insert(added.client.id) {
                    change.added.push(added.exception);
                }
            }
            Ok((change, granted))
        };
        let granted = self.change(plan).await?;
        for each in &granted {
            log(&each.exception, "an operator set an exception");
        }
        Ok(granted)
    }

    pub async fn remove(&self, request: &Request) -> Result<Vec<Listed>, ExceptionError> {
        request.check()?;
        let plan = |active: &Active, now| {
            let index = index_of(active);
            let lookup = Lookup::new(&index, now);
            let (mut change, mut removed) = (Change::default(), Vec::new());
            for descriptor in &request.descriptors {
                let client = Client::of(&active.rules, &request.domain, descriptor.clone());
                let own = Some(lookup.of_client(&client)).filter(|own| !own.is_empty());
                let Some(own) = own.or_else(|| lookup.listed_as(descriptor, &client)) else {
                    return Err(ExceptionError::NotFound {
                        domain: client.domain,
                        descriptor: client.counted,
                    });
                };
                for (name, old) in own {
                    change.removed.push(name);
                    removed.push(old.listed(now));
                }
            }
            Ok((change, removed))
        };
        let removed = self.change(plan).await?;
        for exception in &removed {
            log(exception, "an operator removed an exception");
        }
        Ok(removed)
    }

    /// A plan gives the change, and what to answer. It is made again whenever another replica has
    /// changed the table first.
    pub(super) async fn change<T>(
        &self,
        plan: impl Fn(&Active, Micros) -> Result<(Change, T), ExceptionError>,
    ) -> Result<T, ExceptionError> {
        let deadline = Instant::now() + CHANGE_TIMEOUT;
        loop {
            let opened = timeout_at(deadline, self.open()).await;
            let mut storage = opened.map_err(|_| ExceptionError::Unread(NO_ANSWER.into()))??;
            let now = self.limiter.clock.now();
            let (change, answer) = plan(&*self.active()?, now)?;
            let (table, edit) = self.table_after(&change, now)?;
            if change.is_dry_run || (change.added.is_empty() && change.removed.is_empty()) {
                return Ok(answer);
            }
            if let Storage::Redis(redis) = &mut *storage {
                let written = redis.write_if_unchanged(&edit).await;
                if !written.map_err(|cause| ExceptionError::Unconfirmed(cause.to_string()))? {
                    continue;
                }
            }
            self.limiter.set_exceptions(table);
            return Ok(answer);
        }
    }

    /// Each change also clears out what has expired.
    fn table_after(&self, change: &Change, now: Micros) -> Result<(Table, Edit), ExceptionError> {
        let mut table = self.limiter.exception_table();
        let mut edit = Edit::default();
        for (name, _) in table.extract_if(|_, exception| !exception.is_live(now)) {
            edit.removed.push(name.to_string());
        }
        for name in &change.removed {
            if table.remove(name).is_some() {
                edit.removed.push(name.to_string());
            }
        }
        for added in &change.added {
            let name = name_of(added);
            edit.added
                .push((name.to_string(), json!(added).to_string()));
            table.insert(name, added.clone());
        }
        if table.len() > MAX_EXCEPTIONS {
            return Err(ExceptionError::Full);
        }
        Ok((table, edit))
    }
}

/// The name that an exception is stored under.
pub(super) fn name_of(exception: &Exception) -> Arc<str> {
    let digest = Sha256::digest(json!((&exception.domain, &exception.entries)).to_string());
    hex::encode(&digest[..16]).into()
}

pub(super) fn index_of(active: &Active) -> Arc<Index> {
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
