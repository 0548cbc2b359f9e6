//! How a library user says where Redis is.

pub(crate) mod url;

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use rustls::pki_types::ServerName;
use tokio::runtime::Handle;

use self::url::{Kind, RedisUrl, UrlError};
use crate::{
    model::secret::{Secret, redact_url},
    net::{
        Dialler,
        tls::{ClientTls, ClientTlsOptions, KeyPair, TlsFile},
    },
    store::redis::{Password, RedisOptions},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
/// The server's default.
const EXPIRY_JITTER_SECONDS: u64 = 300;

/// Where Redis is, and how to log in. [`Builder::redis`](crate::Builder::redis) checks it.
///
/// Each constructor takes what the server's `REDIS_URL` does under that `REDIS_TYPE`.
///
/// ```
/// use std::time::Duration;
///
/// use headgate::RedisConfig;
///
/// let single = RedisConfig::single("rediss://app:secret@redis.internal:6380/2")
///     .tls_ca("/etc/redis/ca.pem")
///     .timeout(Duration::from_millis(50));
/// let cluster = RedisConfig::cluster("redis-0:6379,redis-1:6379").password("secret");
/// let sentinel = RedisConfig::sentinel("counters,sentinel-0:26379,sentinel-1:26379");
///
/// assert!(!format!("{single:?} {cluster:?}").contains("secret"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisConfig {
    kind: Kind,
    url: String,
    username: Option<String>,
    password: Option<Secret>,
    tls: Option<ClientTlsOptions>,
    tls_server_name: Option<String>,
    timeout: Duration,
}

/// Why a [`RedisConfig`] cannot be used. It never holds a password.
///
/// ```
/// use headgate::{Limiter, RedisConfig, RedisConfigError, Rules};
///
/// # fn main() -> Result<(), headgate::RuleError> {
/// let builder = Limiter::builder(Rules::from_yaml("domain: shop")?);
/// let refused = builder.redis(RedisConfig::single("redis:port"));
/// assert!(matches!(refused, Err(RedisConfigError::Url { .. })));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RedisConfigError {
    /// The URL has no form that its topology takes.
    #[error("the Redis URL {url:?} is not valid; expected {expected}")]
    #[non_exhaustive]
    Url {
        /// The URL, without its user, password and query.
        url: String,
        /// The forms that would do.
        expected: &'static str,
    },
    /// A TLS file cannot be used, or the server's name is not valid.
    #[error("{0}")]
    Tls(String),
    /// The timeout is zero.
    #[error("the Redis timeout is zero, so Redis would never decide")]
    ZeroTimeout,
    /// No tokio runtime is current.
    #[error("a limiter on Redis must be made inside a tokio runtime")]
    NoRuntime,
}

/// A configuration that can be started.
pub(crate) struct CheckedRedis {
    pub options: RedisOptions,
    pub timeout: Duration,
    pub runtime: Handle,
}

impl RedisConfig {
    /// One server or proxy: `host:port`, a socket's path, or
    /// `redis[s]://user:password@host:port/db`.
    pub fn single(url: impl Into<String>) -> Self {
        Self::new(Kind::Single, url.into())
    }

    /// Some of a cluster's nodes, as `host:port,host:port`. Each may be a URL, and the first one's
    /// user, password and scheme hold for all.
    pub fn cluster(nodes: impl Into<String>) -> Self {
        Self::new(Kind::Cluster, nodes.into())
    }

    /// The master's name and then its sentinels, as `name,host:port,host:port`. A password in the
    /// first sentinel's URL is the sentinels' own, and [`password`](Self::password) the master's.
    pub fn sentinel(name_and_sentinels: impl Into<String>) -> Self {
        Self::new(Kind::Sentinel, name_and_sentinels.into())
    }

    fn new(kind: Kind, url: String) -> Self {
        Self {
            kind,
            url,
            username: None,
            password: None,
            tls: None,
            tls_server_name: None,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// The ACL user, in place of the URL's.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.username = Some(username.into());
        self
    }

    /// The password, in place of the URL's. It is taken whole, whatever it holds.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Secret::new(password));
        self
    }

    /// Uses TLS and trusts the system's roots, as a `rediss://` URL does.
    pub fn tls(mut self) -> Self {
        self.tls.get_or_insert_default();
        self
    }

    /// Uses TLS, and trusts the authorities in this PEM file beside the system's.
    pub fn tls_ca(mut self, path: impl Into<PathBuf>) -> Self {
        self.tls.get_or_insert_default().ca = Some(TlsFile::new("tls_ca", path));
        self
    }

    /// Uses TLS, and presents the client certificate in these PEM files.
    pub fn tls_identity(
        mut self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        self.tls.get_or_insert_default().key_pair = Some(KeyPair {
            certificate: TlsFile::new("tls_identity's certificate", certificate),
            key: TlsFile::new("tls_identity's key", key),
        });
        self
    }

    /// Uses TLS, and expects this name in each certificate, in place of the host that was dialled.
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.tls_server_name = Some(name.into());
        self.tls()
    }

    /// The longest that a decision waits for Redis, before the failure mode makes it. The hit may
    /// still be counted. The default is 1 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Reads the TLS files too, so that a wrong path is found before the first connection.
    pub(crate) fn check(self) -> Result<CheckedRedis, RedisConfigError> {
        let parsed = RedisUrl::parse(&self.url, self.kind, true);
        let url = parsed.map_err(|error| self.url_error(error))?;
        let tls = self.client_tls(url.tls)?;
        if self.timeout.is_zero() {
            return Err(RedisConfigError::ZeroTimeout);
        }
        let runtime = Handle::try_current().map_err(|_| RedisConfigError::NoRuntime)?;

        let mut options = url.options;
        let credentials = &mut options.connector.credentials;
        credentials.username = self.username.or(credentials.username.take());
        if let Some(password) = self.password {
            credentials.password = Password::Exact(password);
        }
        options.connector.dialler = Dialler::new(tls);
        options.node.expiry_jitter_seconds = EXPIRY_JITTER_SECONDS;
        Ok(CheckedRedis {
            options,
            timeout: self.timeout,
            runtime,
        })
    }

    fn url_error(&self, error: UrlError) -> RedisConfigError {
        let expected = match error {
            UrlError::Several => "one server; a list needs RedisConfig::cluster or ::sentinel",
            UrlError::Malformed => self.kind.accepted_urls(),
        };
        RedisConfigError::Url {
            url: redact_url(&self.url),
            expected,
        }
    }

    fn client_tls(&self, url_asks: bool) -> Result<Option<Arc<ClientTls>>, RedisConfigError> {
        if self.tls.is_none() && !url_asks {
            return Ok(None);
        }
        let mut options = self.tls.clone().unwrap_or_default();
        if let Some(name) = &self.tls_server_name {
            let Ok(parsed) = ServerName::try_from(name.clone()) else {
                let cause = format!("tls_server_name={name:?} is not a host name or an IP address");
                return Err(RedisConfigError::Tls(cause));
            };
            options.server_name = Some(parsed);
        }
        match ClientTls::new(&options) {
            Ok(tls) => Ok(Some(tls)),
            Err(error) => Err(RedisConfigError::Tls(error.to_string())),
        }
    }
}

impl fmt::Debug for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisConfig")
            .field("kind", &self.kind)
            .field("url", &redact_url(&self.url))
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
