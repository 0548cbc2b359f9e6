//! An exception, as it is stored.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::Size;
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
    pub fn is_live(&self, now: Micros) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

/// Exceptions, by the name that each is stored under.
pub(crate) type Table = foldhash::HashMap<Arc<str>, Arc<Exception>>;
