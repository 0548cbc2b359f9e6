//! Sets, lists and removes exceptions, and keeps a replica's copy equal to their table in Redis.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{ExceptionError, Order, order::MAX_EXCEPTIONS};
use crate::{
    limiter::{
        Active, FailureMode, Limiter,
        exceptions::{Client, Exception, Listed, Resolved, Table},
    },
    model::{Error, Micros, Request},
    store::{
        health::Pool,
        redis::{Edit, ExceptionTable},
    },
    telemetry::throttled,
};

/// A change must reach every replica within 2 s, even if one read fails.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// While health waits for the first read.
const STARTUP_INTERVAL: Duration = Duration::from_millis(100);
/// After this many failed reads of a Redis that works, the replica serves without exceptions.
const STARTUP_ATTEMPTS: u32 = 3;
const LIST_TIMEOUT: Duration = Duration::from_secs(2);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(5);
const NO_ANSWER: &str = "no answer in time";

pub(crate) enum Storage {
    Memory,
    Redis(Box<ExceptionTable>),
    Memcached,
}

/// How far the first read has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Startup {
    Reading,
    /// Redis could not be reached at all.
    Failed,
    Over,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Listing {
    pub exceptions: Vec<Listed>,
    /// Why the list may be out of date.
    pub stale: Option<String>,
}

/// One step from a table to the next.
#[derive(Default)]
struct Change {
    removed: Vec<(Arc<str>, Arc<Resolved>)>,
    added: Vec<Arc<Resolved>>,
}

pub(crate) struct Registry {
    limiter: Arc<Limiter>,
    /// Held through each read and change, so that an older table never replaces a newer one.
    storage: Mutex<Storage>,
    pool: Option<Arc<Pool>>,
    startup: watch::Sender<Startup>,
}

impl Registry {
    /// It follows Redis on the current runtime.
    pub fn start(limiter: Arc<Limiter>, storage: Storage) -> Arc<Self> {
        let pool = match &storage {
            Storage::Redis(table) => Some(table.pool()),
            Storage::Memory | Storage::Memcached => None,
        };
        let startup = pool.as_ref().map_or(Startup::Over, |_| Startup::Reading);
        let registry = Arc::new(Self {
            limiter,
            storage: Mutex::new(storage),
            pool,
            startup: watch::Sender::new(startup),
        });
        tokio::spawn(registry.clone().follow());
        registry
    }

    /// Whether the replica has yet to read them, from a Redis that is not known to be away.
    pub fn is_awaited(&self) -> bool {
        match *self.startup.borrow() {
            Startup::Reading => true,
            // With a failure mode, the replica has been healthy since, and must stay so.
            Startup::Failed => {
                self.limiter.failure_mode() == FailureMode::Error && self.has_reached_redis()
            }
            Startup::Over => false,
        }
    }

    /// Resolves when the first read has ended, well or not.
    pub async fn first_read(&self) {
        let mut startup = self.startup.subscribe();
        _ = startup.wait_for(|state| *state != Startup::Reading).await;
    }

    fn has_reached_redis(&self) -> bool {
        self.pool.as_ref().is_some_and(|pool| pool.has_worked())
    }

    async fn follow(self: Arc<Self>) {
        let mut attempts = 0;
        let mut was_failing = false;
        let mut reported_until = self.limiter.clock.now();
        loop {
            attempts = STARTUP_ATTEMPTS.min(attempts + u32::from(self.has_reached_redis()));
            let read = self.refresh(&mut *self.storage.lock().await).await;
            match (&read, was_failing) {
                (Err(error), false) => tracing::warn!("{error}; those last read stay in force"),
                (Ok(()), true) => tracing::warn!("the exceptions can be read again"),
                _ => {}
            }
            was_failing = read.is_err();
            let was_over = *self.startup.borrow() == Startup::Over;
            if was_over || read.is_ok() || attempts == STARTUP_ATTEMPTS {
                self.startup.send_replace(Startup::Over);
            } else if !self.has_reached_redis() {
                self.startup.send_replace(Startup::Failed);
            }
            reported_until = self.report(reported_until);
            let pause = if self.is_awaited() {
                STARTUP_INTERVAL
            } else {
                POLL_INTERVAL
            };
            sleep(pause).await;
        }
    }

    /// Logs the exceptions that have expired after `since`, and returns the present time.
    fn report(&self, since: Micros) -> Micros {
        let now = self.limiter.clock.now();
        let mut live = 0_u32;
        for (_, resolved) in self.active().iter().flat_map(|active| all_of(active)) {
            if resolved.exception.is_live(now) {
                live += 1;
            } else if resolved.exception.is_live(since) {
                log(&resolved.listed(now), "an exception has expired");
            }
        }
        metrics::gauge!("headgate_exceptions").set(live);
        now
    }

    async fn refresh(&self, storage: &mut Storage) -> Result<(), ExceptionError> {
        let Storage::Redis(redis) = storage else {
            return Ok(());
        };
        let read = redis.read_if_changed().await;
        let Some(rows) = read.map_err(|cause| ExceptionError::Unread(cause.to_string()))? else {
            return Ok(());
        };
        let known = self.limiter.exception_table();
        let mut table = Table::default();
        for (name, text) in rows.into_iter().take(MAX_EXCEPTIONS) {
            let Ok(exception) = serde_json::from_str::<Exception>(&text) else {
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

    async fn open(&self) -> Result<MutexGuard<'_, Storage>, ExceptionError> {
        let mut storage = self.storage.lock().await;
        if matches!(*storage, Storage::Memcached) {
            return Err(ExceptionError::Memcached);
        }
        self.refresh(&mut storage).await?;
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
        let mut exceptions = Vec::new();
        for (_, resolved) in all_of(&*self.active()?) {
            if resolved.exception.is_live(now) {
                exceptions.push(resolved.listed(now));
            }
        }
        exceptions.sort_by(|a, b| (&a.domain, &a.descriptor).cmp(&(&b.domain, &b.descriptor)));
        let stale = stale.map(|error| error.to_string());
        Ok(Listing { exceptions, stale })
    }

    /// Gives each descriptor the exception, in place of any that it had. All get it, or none.
    pub async fn set(
        &self,
        request: &Request,
        order: &Order,
    ) -> Result<Vec<Listed>, ExceptionError> {
        request.check()?;
        let plan = |active: &Active, now| {
            let mut change = Change::default();
            for descriptor in &request.descriptors {
                let resolved = order.resolve(&active.rules, &request.domain, descriptor, now)?;
                change.added.push(Arc::new(resolved));
            }
            let ids = change.added.iter().flat_map(|added| added.client.ids());
            let ids: foldhash::HashSet<_> = ids.collect();
            let mut replaced = all_of(active);
            replaced.retain(|(_, old)| old.client.ids().any(|id| ids.contains(id)));
            change.removed = replaced;
            Ok(change)
        };
        let change = self.change(plan).await?;
        Ok(self.announce(change.added.iter(), "an operator set an exception"))
    }

    pub async fn remove(&self, request: &Request) -> Result<Vec<Listed>, ExceptionError> {
        request.check()?;
        let plan = |active: &Active, now| {
            let mut live = all_of(active);
            live.retain(|(_, it)| it.exception.is_live(now) && it.client.domain == request.domain);
            let mut change = Change::default();
            for descriptor in &request.descriptors {
                let client = Client::of(&active.rules, &request.domain, descriptor.clone());
                let before = change.removed.len();
                let own = live.iter().filter(|(_, it)| it.client.is_same_as(&client));
                change.removed.extend(own.cloned());
                if change.removed.len() == before {
                    // A list shows a pattern's text, which need not lead to the pattern's rule.
                    let text = descriptor.to_string();
                    let listed = live.iter().filter(|(_, it)| it.client.counted == text);
                    change.removed.extend(listed.cloned());
                }
                if change.removed.len() == before {
                    return Err(ExceptionError::NotFound {
                        domain: client.domain,
                        descriptor: client.counted,
                    });
                }
            }
            Ok(change)
        };
        let change = self.change(plan).await?;
        let removed = change.removed.iter().map(|(_, resolved)| resolved);
        Ok(self.announce(removed, "an operator removed an exception"))
    }

    fn announce<'a>(
        &self,
        changed: impl Iterator<Item = &'a Arc<Resolved>>,
        event: &str,
    ) -> Vec<Listed> {
        let now = self.limiter.clock.now();
        let listed: Vec<_> = changed.map(|resolved| resolved.listed(now)).collect();
        for exception in &listed {
            log(exception, event);
        }
        listed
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
        for (name, _) in &change.removed {
            table.remove(name);
            edit.removed.push(name.to_string());
        }
        for added in &change.added {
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

fn all_of(active: &Active) -> Vec<(Arc<str>, Arc<Resolved>)> {
    let index = active.exceptions.load_full();
    let named = index.iter().flat_map(|index| &index.by_name);
    named.map(|(name, it)| (name.clone(), it.clone())).collect()
}

fn log(exception: &Listed, event: &str) {
    tracing::warn!(
        domain = exception.domain,
        descriptor = exception.descriptor,
        limit = exception.limit,
        expires_at = exception.expires_at,
        note = exception.note,
        "{event}"
    );
}
