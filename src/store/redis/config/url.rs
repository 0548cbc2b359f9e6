//! The forms that `REDIS_URL` can take. The library takes the same.

use percent_encoding::percent_decode_str;

use crate::{
    model::secret::Secret,
    net::Address,
    store::{
        node::NodeOptions,
        redis::{Connector, Credentials, Password, RedisOptions, ScriptKeys, Topology},
    },
};

const DEFAULT_PORT: u16 = 6379;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Single,
    Cluster,
    Sentinel,
}

impl Kind {
    pub fn accepted_urls(self) -> &'static str {
        match self {
            Self::Single => "host:port, a socket's path, or redis[s]://user:password@host:port/db",
            Self::Cluster => "the cluster's nodes, as host:port,host:port",
            Self::Sentinel => {
                "the master's name and then the sentinels, as name,host:port,host:port"
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum UrlError {
    Malformed,
    /// A list, where one server was expected.
    Several,
}

/// All that a URL, or a list of them, says.
pub(crate) struct RedisUrl {
    /// With the defaults for whatever a URL cannot say. Its connector is for the servers that keep
    /// the counters.
    pub options: RedisOptions,
    pub tls: bool,
}

impl RedisUrl {
    /// The first of a list speaks for all.
    pub fn parse(url: &str, kind: Kind, prefers_unix: bool) -> Result<Self, UrlError> {
        let (master, locations) = split(url, kind, prefers_unix);
        let first = locations.first().cloned().ok_or(UrlError::Malformed)?;
        let addresses: Vec<_> = locations.into_iter().map(|each| each.address).collect();
        let mut credentials = first.credentials;
        let topology = match kind {
            Kind::Single if addresses.len() > 1 => return Err(UrlError::Several),
            Kind::Single => Topology::Single(first.address),
            Kind::Cluster => Topology::Cluster(addresses),
            Kind::Sentinel => Topology::Sentinel {
                master: master.ok_or(UrlError::Malformed)?.into(),
                sentinels: addresses,
                // The URLs are the sentinels', and so are the passwords in them.
                credentials: std::mem::take(&mut credentials),
            },
        };
        let options = RedisOptions {
            topology,
            connector: Connector {
                credentials,
                database: first.database,
                ..Connector::default()
            },
            node: NodeOptions::default(),
            key_prefix: String::new(),
            script_keys: ScriptKeys::Auto,
        };
        let tls = first.tls;
        Ok(Self { options, tls })
    }
}

/// The master's name, under Sentinel, and the locations. With any that is invalid, there are none.
fn split(url: &str, kind: Kind, prefers_unix: bool) -> (Option<&str>, Vec<UrlParts>) {
    // A password may hold a comma, so a single server's URL is not split.
    let is_list = kind != Kind::Single || !url.contains("://");
    let items = url.split(|c| c == ',' && is_list).map(str::trim);
    let mut items = items.filter(|item| !item.is_empty());
    let is_name = |item: &&str| {
        Address::tcp(item).is_none() && !item.contains("://") && !may_hold_a_password(item)
    };
    let mut master = None;
    if kind == Kind::Sentinel {
        master = items.next().filter(is_name);
    }
    let locations: Option<_> = items
        .map(|item| UrlParts::parse(item, prefers_unix))
        .collect();
    (master, locations.unwrap_or_default())
}

#[derive(Clone, Debug)]
struct UrlParts {
    address: Address,
    credentials: Credentials,
    database: u64,
    tls: bool,
}

/// An address is shown in logs and errors, so one like this is refused.
fn may_hold_a_password(text: &str) -> bool {
    text.contains(['@', '?'])
}

impl UrlParts {
    /// The form tells a socket from a host, whatever the socket type says.
    fn parse(text: &str, prefers_unix: bool) -> Option<Self> {
        let socket_path = text
            .strip_prefix("unix://")
            .or(text.strip_prefix("redis+unix://"));
        if let Some(path) = socket_path {
            return Self::socket(path);
        }
        if text.contains("://") {
            return Self::from_url(text);
        }
        if let Some(address) = Address::tcp(text) {
            return Some(Self::at(address));
        }
        if text.contains('/') || (prefers_unix && text.ends_with(".sock")) {
            return Self::socket(text);
        }
        if text.contains(':') {
            return None;
        }
        Address::tcp(&format!("{text}:{DEFAULT_PORT}")).map(Self::at)
    }

    fn at(address: Address) -> Self {
        Self {
            address,
            credentials: Credentials::default(),
            database: 0,
            tls: false,
        }
    }

    fn socket(path: &str) -> Option<Self> {
        (!may_hold_a_password(path)).then(|| Self::at(Address::Unix(path.into())))
    }

    fn from_url(text: &str) -> Option<Self> {
        let url = redis::parse_redis_url(text)?;
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let parameter = |name: &str| {
            let (_, value) = url.query_pairs().find(|(key, _)| key == name)?;
            Some(value.into_owned())
        };
        let port = url.port().unwrap_or(DEFAULT_PORT);
        let username = match url.username() {
            "" => parameter("username"),
            name => Some(decoded(name)),
        };
        let password = match url
            .password()
            .map(decoded)
            .or_else(|| parameter("password"))
        {
            Some(password) => Password::Exact(Secret::new(password)),
            None => Password::None,
        };
        let database = parameter("db").unwrap_or_else(|| url.path().trim_matches('/').to_owned());
        let database = match database.as_str() {
            "" => 0,
            number => number.parse().ok()?,
        };
        Some(Self {
            address: Address::tcp(&format!("{}:{port}", url.host_str()?))?,
            credentials: Credentials { username, password },
            database,
            tls: matches!(url.scheme(), "rediss" | "valkeys"),
        })
    }
}
