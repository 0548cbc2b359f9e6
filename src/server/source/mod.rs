//! Where rules come from: files, an xDS server or a polled URL. Each hands them to the `Publisher`.

mod content;
mod files;
mod http;
mod publisher;
mod watch;
mod xds;
mod xds_rules;

use std::sync::Arc;

pub(crate) use files::FileLocation;
pub(crate) use http::HttpOptions;
pub(crate) use publisher::{Publisher, not_loaded};
pub(crate) use xds::{Backoff, XdsOptions};

use self::publisher::Input;
use crate::{model::secret::redact_url, server::signals};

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

    /// Follows the source and the overlay in the background, and at once on SIGHUP.
    ///
    /// Files are loaded before this returns. A mistake in them is an error, unless `may_be_broken`.
    pub async fn start(self, publisher: Arc<Publisher>, may_be_broken: bool) -> anyhow::Result<()> {
        // The overlay comes first, so that no rule is ever in force without it.
        let overlay_path = publisher.overlay_path.clone();
        if let Some(path) = &overlay_path {
            let location = FileLocation::given(path);
            watch::start(Input::Overlay, location, publisher.clone(), may_be_broken).await?;
        }
        match self {
            Self::Files(mut location) => {
                location.except = overlay_path;
                watch::start(Input::Source, location, publisher, may_be_broken).await?;
            }
            Self::Xds(options) => {
                tokio::spawn(xds::follow(options, publisher));
            }
            Self::Http(options) => {
                tokio::spawn(http::follow(options, publisher, signals::hangups()?));
            }
        }
        Ok(())
    }
}
