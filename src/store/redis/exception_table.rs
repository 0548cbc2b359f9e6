//! The hash in Redis that holds the exceptions, reached on a connection that carries no calls.
//!
//! It is one key, so that it works on a cluster and behind a proxy. Every write gives its `version`
//! field a new random value, so a replica reads the rest only after a change.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    Redis,
    admin_client::{AdminClient, TableError, is_forbidden},
    packed::Packed,
    resp::Reply,
};
use crate::store::{health::Pool, node::Fault};

const KEY: &str = "headgate_exceptions";
const VERSION: &str = "version";
/// Far above the most exceptions, in case something else has filled the key. HSCAN is asked for as
/// many, so that Redis answers in one step: a cursor means nothing on another server.
const MOST_ROWS: usize = 100_000;

/// A proxy may send a read to a replica that lags, but it sends a script to the master. Takes the
/// version that was last read, and returns 0 if that still holds.
const READ: &str = "\
if (redis.call('HGET', KEYS[1], 'version') or '') == ARGV[1] then return 0 end
return redis.call('HSCAN', KEYS[1], '0', 'COUNT', ARGV[2])";

/// Takes the version that was read, the next one, and a list of names and values. No value is a
/// removal. The list is one argument, as some services take no more than 3,999.
const WRITE: &str = "\
if (redis.call('HGET', KEYS[1], 'version') or '') ~= ARGV[1] then return 0 end
local rows = cmsgpack.unpack(ARGV[3])
redis.call('HSET', KEYS[1], 'version', ARGV[2])
for i = 1, #rows, 2 do
  if rows[i + 1] == '' then
    redis.call('HDEL', KEYS[1], rows[i])
  else
    redis.call('HSET', KEYS[1], rows[i], rows[i + 1])
  end
end
return 1";

/// Each exception's text, by its name.
type Rows = BTreeMap<String, Vec<u8>>;

/// Returns the cursor for the next page.
fn add_page(reply: &Reply, rows: &mut Rows) -> Result<String, Fault> {
    let [cursor, page] = reply.items() else {
        return Err(Fault::Garbled);
    };
    for [name, value] in page.items().as_chunks().0 {
        let (name, value) = name.bytes().zip(value.bytes()).ok_or(Fault::Garbled)?;
        rows.insert(String::from_utf8_lossy(name).into_owned(), value.to_vec());
    }
    if rows.len() >= MOST_ROWS {
        return Err(Fault::Refused(format!(
            "`{KEY}` has {MOST_ROWS} fields or more"
        )));
    }
    Ok(cursor.text().ok_or(Fault::Garbled)?.to_owned())
}

/// Removals come first.
#[derive(Default)]
pub(crate) struct Edit {
    pub removed: Vec<String>,
    pub added: Vec<(String, String)>,
}

pub(crate) struct ExceptionTable {
    client: AdminClient,
    key: String,
    /// As last read or written. Empty while the key does not exist.
    version: String,
    /// A write has shown that the master has another version, whatever a lagging replica says.
    is_behind: bool,
}

impl Redis {
    pub fn exception_table(&self) -> ExceptionTable {
        ExceptionTable {
            client: AdminClient::new(self.main.clone(), 1),
            key: format!("{}{KEY}", self.main.shared.key_prefix),
            version: String::new(),
            is_behind: false,
        }
    }
}

impl ExceptionTable {
    pub fn pool(&self) -> Arc<Pool> {
        self.client.instance.pool.clone()
    }

    /// Whether the last read found no table. Removing the last exception leaves one.
    pub fn is_missing(&self) -> bool {
        self.version.is_empty()
    }

    pub fn hang_up(&mut self) {
        self.client.hang_up();
    }

    /// The rows are whole, and of one version.
    pub async fn read_if_changed(&mut self) -> Result<Option<Rows>, TableError> {
        let version = self.read_version().await?;
        if !std::mem::take(&mut self.is_behind) && version == self.version {
            return Ok(None);
        }
        let Some(page) = self.first_page().await? else {
            return Ok(None);
        };
        let mut rows = Rows::new();
        let cursor = add_page(&page, &mut rows)?;
        if cursor != "0" {
            self.read_further_pages(cursor, &version, &mut rows).await?;
        }
        let version = rows.remove(VERSION).unwrap_or_default();
        self.version = String::from_utf8_lossy(&version).into_owned();
        Ok(Some(rows))
    }

    /// Returns false, and changes nothing, if the table is no longer as it was last read.
    pub async fn write_if_unchanged(&mut self, edit: &Edit) -> Result<bool, TableError> {
        let (key, known) = (self.key.clone(), self.version.clone());
        let next = format!("{:016x}", fastrand::u64(..));
        let mut rows = Packed::default();
        rows.list(2 * (edit.removed.len() + edit.added.len()), |list| {
            for name in &edit.removed {
                list.text(&[name.as_bytes()]).text(&[]);
            }
            for (name, text) in &edit.added {
                list.text(&[name.as_bytes()]).text(&[text.as_bytes()]);
            }
        });
        let mut arguments = Vec::from([WRITE, "1", &key, &known, &next].map(str::as_bytes));
        arguments.push(rows.bytes());
        let reply = self.call("EVAL", &arguments).await?;
        let is_written = reply.number().ok_or(Fault::Garbled)? == 1;
        if is_written {
            self.version = next;
        } else {
            self.is_behind = true;
        }
        Ok(is_written)
    }

    async fn read_version(&mut self) -> Result<String, Fault> {
        let key = &self.key;
        let reply = self
            .client
            .call_or_redial(key, "HGET", &[key, VERSION])
            .await?;
        Ok(reply.text().unwrap_or_default().to_owned())
    }

    /// `None` if the master still has the version that was last read.
    async fn first_page(&mut self) -> Result<Option<Reply>, Fault> {
        let (key, known, count) = (
            self.key.clone(),
            self.version.clone(),
            MOST_ROWS.to_string(),
        );
        if !self.client.instance.shared.is_one_server.load(Relaxed) {
            match self.call("EVAL", &[READ, "1", &key, &known, &count]).await {
                Ok(reply) => return Ok(Some(reply).filter(|it| it.number().is_none())),
                // A user who only reads them needs no right to scripts.
                Err(fault) if is_forbidden(&fault) => {}
                Err(fault) => return Err(fault),
            }
        }
        self.page_at("0").await.map(Some)
    }

    async fn page_at(&mut self, cursor: &str) -> Result<Reply, Fault> {
        let (key, count) = (self.key.clone(), MOST_ROWS.to_string());
        self.call("HSCAN", &[&key, cursor, "COUNT", &count]).await
    }

    /// For a server that answers in pages all the same. Any page may come from another server, or
    /// from after a change, so the whole is checked.
    async fn read_further_pages(
        &mut self,
        mut cursor: String,
        version: &str,
        rows: &mut Rows,
    ) -> Result<(), Fault> {
        for _ in 0..MOST_ROWS {
            cursor = add_page(&self.page_at(&cursor).await?, rows)?;
            if cursor == "0" {
                break;
            }
        }
        let key = self.key.clone();
        let has_all = match self.call("HLEN", &[&key]).await {
            Ok(length) => length.number() == rows.len().try_into().ok(),
            Err(fault) if is_forbidden(&fault) => cursor == "0",
            Err(fault) => return Err(fault),
        };
        let is_of_version = rows.get(VERSION).is_some_and(|it| it == version.as_bytes());
        if has_all && is_of_version && self.read_version().await? == version {
            return Ok(());
        }
        Err(Fault::Refused(
            "the table changed or moved while it was read".into(),
        ))
    }

    async fn call(&mut self, name: &str, arguments: &[impl AsRef<[u8]>]) -> Result<Reply, Fault> {
        self.client.call(&self.key, name, arguments).await
    }
}
