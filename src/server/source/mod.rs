//! Where rules come from: files, an xDS server or a polled URL. Each hands them to the `Publisher`.

mod files;
mod http;
mod publisher;
mod watch;
mod xds;
mod xds_rules;

use std::sync::Arc;

pub(crate) use files::{FileLocation, read_file};
pub(crate) use http::HttpOptions;
pub(crate) use publisher::Publisher;
use tokio::sync::Notify;
pub(crate) use xds::{Backoff, XdsOptions};

use self::publisher::Input;
use crate::{model::secret::redact_url, rules::RuleError};

pub(crate) enum RuleSource {
    Files(FileLocation),
    Xds(XdsOptions),
    Http(HttpOptions),
}

impl RuleSource {
    /// Where the rules are, with no secret.
    pub fn describe(&self) -> String {
        match self {
            Self::Files(location) => location.path.display().to_string(),
            Self::Xds(options) => format!("xDS at {}", options.address),
            Self::Http(options) => redact_url(options.url.as_str()),
        }
    }

    /// Follows the source and the overlay in the background, and at once when `reread` is notified.
    ///
    /// Files are loaded before this returns. A mistake in them is an error, unless `may_be_broken`.
    pub async fn start(
        self,
        publisher: Arc<Publisher>,
        mut reread: Arc<Notify>,
        may_be_broken: bool,
    ) -> Result<(), RuleError> {
        // The overlay comes first, so that no rule is ever in force without it.
        let overlay_path = publisher.overlay_path.clone();
        if let Some(path) = &overlay_path {
            let [for_source, for_overlay] = fan_out(reread);
            reread = for_source;
            let location = FileLocation::given(path);
            let publisher = publisher.clone();
            watch::start(
                Input::Overlay,
                location,
                publisher,
                for_overlay,
                may_be_broken,
            )
            .await?;
        }
        match self {
            Self::Files(mut location) => {
                location.except = overlay_path;
                watch::start(Input::Source, location, publisher, reread, may_be_broken).await?;
            }
            Self::Xds(options) => {
                tokio::spawn(xds::follow(options, publisher));
            }
            Self::Http(options) => {
                tokio::spawn(http::follow(options, publisher, reread));
            }
        }
        Ok(())
    }
}

/// A notification wakes only one waiter, so each gets its own.
fn fan_out(signal: Arc<Notify>) -> [Arc<Notify>; 2] {
    let copies = <[Arc<Notify>; 2]>::default();
    let notified = copies.clone();
    tokio::spawn(async move {
        loop {
            signal.notified().await;
            for copy in &notified {
                copy.notify_one();
            }
        }
    });
    copies
}
