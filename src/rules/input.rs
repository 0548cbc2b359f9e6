//! What a load starts from, and the bounds on it.

use std::{
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
};

use crate::yaml::{self, Bounds, Depth, Diagnostic, Place, Text};

/// The largest rule file, polled body or xDS snapshot.
pub(crate) const MAX_FILE_BYTES: usize = 64 << 20;
/// How many levels of `descriptors` may nest.
pub(crate) const MAX_DEPTH: usize = 256;

pub(crate) const YAML_BOUNDS: Bounds = Bounds {
    // 100,000 rules take about a million.
    nodes: 5_000_000,
    // A level of rules is a list and a mapping; the rest is room for a limit or metadata.
    nesting: 2 * MAX_DEPTH + 64,
    depth: Depth(MAX_DEPTH, "levels of rules"),
};

/// Loading recurses, and this leaves room for `MAX_DEPTH` levels in a debug build.
pub(crate) const LOADER_STACK_BYTES: usize = 8 << 20;

/// The bytes of one file, and the name that messages call it by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub name: String,
    pub bytes: Vec<u8>,
}

impl File {
    pub fn read(name: String, input: impl Read, most_bytes: usize) -> io::Result<Self> {
        let mut bytes = Vec::new();
        // One byte more lets `text` see that the file is too large, and say so.
        input.take(most_bytes as u64 + 1).read_to_end(&mut bytes)?;
        Ok(Self { name, bytes })
    }

    pub fn text(&self, most_bytes: usize) -> Result<Text<'_>, Diagnostic> {
        if self.bytes.len() > most_bytes {
            let limit = most_bytes >> 20;
            let message = format!("the file is too large: the size limit is {limit} MiB");
            return Err(Diagnostic::new(&Place::whole(self.name.as_str()), message));
        }
        Ok(yaml::decode(&self.bytes))
    }
}

/// What the settings say about how rules are loaded and judged.
#[derive(Clone, Debug, Default)]
pub(crate) struct LoadOptions {
    pub merge_domains: bool,
    /// The store is memcached, which keeps nothing but integers.
    pub simple_counts_only: bool,
    /// Limits by the second are counted on a Redis of their own.
    pub per_second_store: bool,
    /// A fixed window of months follows the calendar, even if it states none.
    pub calendar_months: bool,
    /// Every rule is a quota, whether or not it says so.
    pub all_quotas: bool,
    /// Also warn of what generators write on purpose, and people by mistake.
    pub pedantic: bool,
    /// Also take the rule files out of Kubernetes ConfigMaps.
    pub reads_manifests: bool,
    /// The rules in force have a secret key. A broken edit may have lost the line that says so.
    pub had_secrets: bool,
    /// Where `overlay` is read from.
    pub overlay_path: Option<PathBuf>,
    pub overlay: Option<Arc<Overlay>>,
}

/// An overlay that has no mistakes of its own.
///
/// It stays text, and is read again for each load. That way a rule file's own readers set its
/// fields, straight onto the source's specs.
#[derive(Debug)]
pub(crate) struct Overlay {
    pub(super) files: Vec<File>,
    /// Those that hold whatever the rules are.
    pub warnings: Vec<Diagnostic>,
}
