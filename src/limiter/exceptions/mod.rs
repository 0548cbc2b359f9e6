//! Limits that an operator gives single clients, while the server runs.
//!
//! | File | Its job |
//! |---|---|
//! | `size` | Reads `500/minute` |
//! | `client` | Says which descriptors are one client |
//! | `resolve` | Says what an exception means under one set of rules |
//! | `index` | Finds a descriptor's exception during a call, with no I/O |
//! | `order` | Checks what an operator asks for |
//! | `registry` | Sets, lists and removes them, and follows their table in Redis |

mod client;
mod index;
#[cfg(feature = "server")]
mod order;
#[cfg(feature = "server")]
mod registry;
mod resolve;
mod size;
#[cfg(all(test, feature = "server"))]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

pub(super) use index::Index;
#[cfg(feature = "server")]
pub(crate) use order::{ExceptionError, Order};
#[cfg(feature = "server")]
pub(crate) use registry::{Listing, Registry, Storage};
pub(crate) use resolve::Listed;
pub(super) use resolve::Resolved;
use serde::{Deserialize, Serialize};
pub(crate) use size::Size;

use super::Limiter;
use crate::model::Micros;

/// Its JSON is stored in Redis, so a test pins that form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exception {
    pub domain: String,
    /// Keys and values as a prepared request has them, so a secret is a hash.
    pub entries: Vec<(String, String)>,
    /// The options of each secret key, when its value was hashed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub hashed_under: BTreeMap<String, String>,
    /// Empty for a client that is exempt.
    pub sizes: Vec<Size>,
    /// Whether it was meant for all who share a counter under `share_threshold`.
    pub shared: bool,
    pub note: Option<String>,
    pub set_at: Micros,
    pub expires_at: Option<Micros>,
}

impl Exception {
    fn is_live(&self, now: Micros) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

/// Exceptions, by the name that each is stored under.
pub(crate) type Table = foldhash::HashMap<Arc<str>, Arc<Exception>>;

impl Limiter {
    pub(crate) fn exception_table(&self) -> Table {
        self.exceptions.lock().clone()
    }

    /// Swaps the exceptions, without pausing decisions.
    pub(crate) fn set_exceptions(&self, table: Table) {
        let mut current = self.exceptions.lock();
        if let Some(active) = self.active.load_full() {
            let previous = active.exceptions.load_full();
            let index = Index::build(&active.rules, &table, previous.as_deref());
            active.exceptions.store(index);
        }
        *current = table;
    }
}
