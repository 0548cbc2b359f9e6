//! The hash in Redis that holds the exceptions, reached on a connection that carries no calls.
//!
//! It is one key, so that it works on a cluster and behind a proxy. Every write gives its `version`
//! field a new random value, so a replica reads the rest only after a change.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::timeout;

use super::{
    Redis,
    admin_connection::AdminConnection,
    identity::Identity,
    instance::Instance,
    peer::{Peer, Redirect},
    resp::Reply,
};
use crate::{
    net::Address,
    store::{
        health::Pool,
        node::{Class, Fault, Location, REPLY_TIMEOUT, Remedy},
    },
};

const KEY: &str = "headgate_exceptions";
const VERSION: &str = "version";
/// Keeps each reply short, and Redis free for calls.
const ROWS_PER_SCAN: &str = "500";
/// Far above the most exceptions, in case something else has filled the key.
const MOST_ROWS: usize = 100_000;
const MOST_REDIRECTS: usize = 5;
/// For one command, with its dials and redirects.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(3);

/// Takes the version that was read, the next one, and then names and values. No value is a removal.
const WRITE: &str = "\
if (redis.call('HGET', KEYS[1], 'version') or '') ~= ARGV[1] then return 0 end
redis.call('HSET', KEYS[1], 'version', ARGV[2])
for i = 3, #ARGV, 2 do
  if ARGV[i + 1] == '' then
    redis.call('HDEL', KEYS[1], ARGV[i])
  else
    redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1])
  end
end
return 1";

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct TableError(#[from] Fault);

/// Removals come first.
#[derive(Default)]
pub(crate) struct Edit {
    pub removed: Vec<String>,
    pub added: Vec<(String, String)>,
}

pub(crate) struct ExceptionTable {
    instance: Arc<Instance>,
    key: String,
    connection: Option<AdminConnection>,
    /// As last read or written. Empty while the key does not exist.
    version: String,
}

impl Redis {
    pub fn exception_table(&self) -> ExceptionTable {
        ExceptionTable {
            instance: self.main.clone(),
            key: format!("{}{KEY}", self.main.shared.key_prefix),
            connection: None,
            version: String::new(),
        }
    }
}

impl ExceptionTable {
    pub fn pool(&self) -> Arc<Pool> {
        self.instance.pool.clone()
    }

    /// Whether the last read found no table. Removing the last exception leaves one.
    pub fn is_missing(&self) -> bool {
        self.version.is_empty()
    }

    /// Each exception's name and text. A change during the read is found by the next one.
    pub async fn read_if_changed(&mut self) -> Result<Option<Vec<(String, String)>>, TableError> {
        let version = match self.read_version().await {
            // Redis may have closed the connection while it was idle.
            Err(fault) if fault.is_hang_up() => self.read_version().await?,
            other => other?,
        };
        if version == self.version {
            return Ok(None);
        }
        let rows = self.scan().await?;
        self.version = version;
        Ok(Some(rows))
    }

    /// Returns false, and changes nothing, if the table is no longer as it was last read.
    pub async fn write_if_unchanged(&mut self, edit: &Edit) -> Result<bool, TableError> {
        let (key, known) = (self.key.clone(), self.version.clone());
        let next = format!("{:016x}", fastrand::u64(..));
        let mut arguments = vec![WRITE, "1", &key, &known, &next];
        for name in &edit.removed {
            arguments.extend([name.as_str(), ""]);
        }
        for (name, text) in &edit.added {
            arguments.extend([name.as_str(), text.as_str()]);
        }
        let reply = self.call("EVAL", &arguments).await?;
        let is_written = reply.number().ok_or(Fault::Garbled)? == 1;
        if is_written {
            self.version = next;
        }
        Ok(is_written)
    }

    async fn read_version(&mut self) -> Result<String, Fault> {
        let key = self.key.clone();
        let reply = self.call("HGET", &[&key, VERSION]).await?;
        Ok(reply.text().unwrap_or_default().to_owned())
    }

    async fn scan(&mut self) -> Result<Vec<(String, String)>, Fault> {
        let key = self.key.clone();
        let mut rows = Vec::new();
        let mut cursor = "0".to_owned();
        loop {
            let arguments = [&key, &cursor, "COUNT", ROWS_PER_SCAN];
            let reply = self.call("HSCAN", &arguments).await?;
            let [next, page] = reply.items() else {
                return Err(Fault::Garbled);
            };
            for [name, value] in page.items().as_chunks().0 {
                if let (Some(name), Some(value)) = (name.text(), value.text())
                    && name != VERSION
                {
                    rows.push((name.to_owned(), value.to_owned()));
                }
            }
            cursor = next.text().ok_or(Fault::Garbled)?.to_owned();
            if cursor == "0" || rows.len() >= MOST_ROWS {
                return Ok(rows);
            }
        }
    }

    /// An error reply is a fault.
    async fn call(&mut self, name: &str, arguments: &[&str]) -> Result<Reply, Fault> {
        let called = timeout(COMMAND_TIMEOUT, self.follow_redirects(name, arguments)).await;
        called.unwrap_or(Err(Fault::Stalled(COMMAND_TIMEOUT)))
    }

    async fn follow_redirects(&mut self, name: &str, arguments: &[&str]) -> Result<Reply, Fault> {
        let shared = self.instance.shared.clone();
        let mut address = self.address().await?;
        let mut asking = false;
        for _ in 0..MOST_REDIRECTS {
            self.connection.take_if(|open| open.address != address);
            let connection = self
                .connection
                .get_or_insert_with(|| AdminConnection::new(address.clone()));
            if asking {
                connection.call(&shared.connector, "ASKING", &[]).await?;
            }
            let words = match connection.call(&shared.connector, name, arguments).await? {
                Reply::Error(words) => words,
                reply => return Ok(reply),
            };
            let remedy = Class::of_redis(&words).remedy;
            if !matches!(remedy, Remedy::FollowMoved | Remedy::FollowAsk) {
                return Err(Fault::Refused(words));
            }
            match self.peer_at(&address).await?.redirect(remedy, &words) {
                Some(Redirect::To { to, asking: next }) => (address, asking) = (to, next),
                Some(Redirect::Again) => {}
                None => return Err(Fault::Refused(words)),
            }
        }
        Err(Fault::Refused("the cluster keeps redirecting".into()))
    }

    async fn peer_at(&self, address: &Address) -> Result<Peer, Fault> {
        let shared = self.instance.shared.clone();
        let identity = match shared.is_cluster.load(Relaxed) {
            true => Identity::default(),
            false => {
                Identity::find(
                    &shared.connector,
                    address,
                    REPLY_TIMEOUT,
                    &shared.key_prefix,
                )
                .await?
            }
        };
        Ok(Peer::new(shared, Some(address.clone()), identity))
    }

    /// Where calls on this key would go.
    async fn address(&self) -> Result<Address, Fault> {
        let node = self.instance.node_of(self.key.as_bytes());
        let node = node.map_err(|error| Fault::Unreachable(error.to_string()))?;
        let mut location = node.location.clone();
        _ = location.wait_for(|at| *at != Location::Pending).await;
        match &*location.borrow() {
            Location::At(address) => Ok(address.clone()),
            Location::Unknown { cause } => Err(Fault::Unreachable(cause.clone())),
            Location::Pending => Err(Fault::Closed),
        }
    }
}
