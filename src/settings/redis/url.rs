//! The forms that one item of `REDIS_URL` can take.

use percent_encoding::percent_decode_str;

use crate::{
    net::Address,
    secret::Secret,
    store::redis::{Credentials, Password},
};

const DEFAULT_PORT: u16 = 6379;

#[derive(Clone, Debug)]
pub(super) struct Location {
    pub address: Address,
    pub credentials: Credentials,
    pub database: u64,
    pub tls: bool,
}

/// An address is shown in logs and errors, so one like this is refused.
pub(super) fn may_hold_a_password(text: &str) -> bool {
    text.contains(['@', '?'])
}

impl Location {
    /// The form tells a socket from a host, whatever the socket type says.
    pub fn parse(text: &str, prefers_unix: bool) -> Option<Self> {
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
