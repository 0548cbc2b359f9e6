//! What a source has sent. It is kept as it came, which is far smaller than its specs, and read
//! again for a new overlay and for `headgate rules`.

use std::sync::Arc;

use super::xds_rules::Snapshot;
use crate::rules::{File, LoadOptions, spec::Draft};

pub(super) enum Content {
    Files(Arc<Vec<File>>),
    Snapshot(Snapshot),
}

impl Content {
    pub fn draft(&self, options: &LoadOptions) -> Draft {
        match self {
            Self::Files(files) => Draft::from_files(files, options),
            Self::Snapshot(snapshot) => snapshot.draft(),
        }
    }

    /// Envoy Gateway sends its rules again whenever an endpoint changes. The other sources hold
    /// back unchanged content themselves.
    pub fn repeats(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Snapshot(one), Self::Snapshot(other)) => one.has_the_rules_of(other),
            _ => false,
        }
    }
}
