//! Where rules come from: files, an xDS server or a polled URL. Each hands its rules to the `Publisher`.

mod files;
mod http;
mod publisher;
mod watch;
mod xds;
mod xds_rules;

use std::sync::Arc;

pub(crate) use files::Location;
pub(crate) use http::HttpOptions;
pub(crate) use publisher::Publisher;
use tokio::sync::Notify;
pub(crate) use xds::{Backoff, XdsOptions};

use crate::{rules::RuleError, secret::redact_url};

pub(crate) enum Origin {
    Files(Location),
    Xds(XdsOptions),
    Http(HttpOptions),
}

impl Origin {
    /// Where the rules are, with no secret.
    pub fn describe(&self) -> String {
        match self {
            Self::Files(location) => location.path.display().to_string(),
            Self::Xds(options) => format!("xDS at {}", options.address),
            Self::Http(options) => redact_url(options.url.as_str()),
        }
    }

    /// Follows the source in the background, and at once whenever `reread` is notified.
    ///
    /// Files are loaded before this returns. Their mistakes are an error, unless they `may_be_broken`.
    pub async fn start(
        self,
        publisher: Arc<Publisher>,
        reread: Arc<Notify>,
        may_be_broken: bool,
    ) -> Result<(), RuleError> {
        match self {
            Self::Files(location) => {
                return watch::start(location, publisher, reread, may_be_broken).await;
            }
            Self::Xds(options) => tokio::spawn(xds::follow(options, publisher)),
            Self::Http(options) => tokio::spawn(http::follow(options, publisher, reread)),
        };
        Ok(())
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, RuleError> + Send + 'static,
) -> Result<T, RuleError> {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| Err(RuleError::unreadable("rules", failure)))
}
