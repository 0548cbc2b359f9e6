//! What a filter sees of a request at one moment.

use std::{borrow::Cow, fmt, net::IpAddr};

use serde_json::Value;

use super::request::{HttpRequest, Metadata};

/// Why something cannot be worked out from the files and the request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unknown(pub String);

impl Unknown {
    pub(super) fn response() -> Self {
        Self("it depends on the response".into())
    }
}

pub(super) type Known<T> = Result<T, Unknown>;

/// Envoy keeps one value for each of these, and joins further ones to it with a comma.
const JOINED_HEADERS: [&str; 15] = [
    "accept",
    "accept-encoding",
    "authorization",
    "cache-control",
    "content-type",
    "origin",
    "pragma",
    "referer",
    "user-agent",
    "via",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-request-id",
];

/// In order, with names in lower case.
#[derive(Clone, Debug, Default)]
pub(super) struct Headers(Vec<(String, Known<String>)>);

/// A header's name, as Envoy looks it up.
pub(super) fn header_name(written: &str) -> String {
    match written.to_ascii_lowercase() {
        name if name == "host" => ":authority".into(),
        name => name,
    }
}

impl Headers {
    pub fn of(stated: &[(String, String)]) -> Self {
        let mut headers = Self::default();
        for (name, value) in stated {
            headers.append(&header_name(name), Ok(value.trim().into()));
        }
        headers
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(own, _)| own == name)
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = Known<&str>> {
        let named = self.0.iter().filter(move |(own, _)| own == name);
        named.map(|(_, value)| value.as_deref().map_err(Clone::clone))
    }

    pub fn first(&self, name: &str) -> Known<Option<&str>> {
        self.all(name).next().transpose()
    }

    /// All its values, with commas between them.
    pub fn joined(&self, name: &str) -> Known<Option<Cow<'_, str>>> {
        let mut joined: Option<Cow<str>> = None;
        for value in self.all(name) {
            joined = Some(match joined {
                None => value?.into(),
                Some(earlier) => format!("{earlier},{}", value?).into(),
            });
        }
        Ok(joined)
    }

    pub fn append(&mut self, name: &str, value: Known<String>) {
        let kept = self.0.iter_mut().find(|(own, _)| own == name);
        match (kept.filter(|_| JOINED_HEADERS.contains(&name)), value) {
            (None, value) => self.0.push((name.into(), value)),
            (Some((_, Ok(kept))), Ok(value)) if kept.is_empty() => *kept = value,
            (Some((_, Ok(kept))), Ok(value)) if !value.is_empty() => *kept += &format!(",{value}"),
            (Some(_), Ok(_)) => {}
            (Some((_, kept)), unknown) => *kept = unknown,
        }
    }

    pub fn set(&mut self, name: &str, value: Known<String>) {
        self.remove(name);
        self.0.push((name.into(), value));
    }

    pub fn remove(&mut self, name: &str) {
        self.remove_if(|own| own == name);
    }

    pub fn remove_if(&mut self, is_removed: impl Fn(&str) -> bool) {
        self.0.retain(|(name, _)| !is_removed(name));
    }

    /// With the query.
    pub fn path(&self) -> Known<&str> {
        Ok(self.first(":path")?.unwrap_or_default())
    }

    /// The first value of a query's parameter, as it is written.
    pub fn parameter(&self, name: &str) -> Known<Option<&str>> {
        Ok(parameters(self.path()?).find_map(|(own, value)| (own == name).then_some(value)))
    }

    pub fn decoded_parameter(&self, name: &str) -> Known<Option<String>> {
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        let found = parameters(self.path()?).find(|(own, _)| decode(own) == name);
        Ok(found.map(|(_, value)| decode(value).into_owned()))
    }

    pub fn cookie(&self, name: &str) -> Known<Option<&str>> {
        for header in self.all("cookie") {
            let mut cookies = header?.split(';').filter_map(|it| it.split_once('='));
            if let Some((_, value)) = cookies.find(|(own, _)| own.trim_start() == name) {
                let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
                return Ok(Some(unquoted.unwrap_or(value)));
            }
        }
        Ok(None)
    }
}

fn parameters(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let query = path.split_once('?').map(|(_, query)| query);
    let pairs = query.into_iter().flat_map(|query| query.split('&'));
    pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

pub(super) fn without_query(path: &str) -> &str {
    path.split_once('?').map_or(path, |(path, _)| path)
}

/// A namespace, and then the fields or positions that lead to a value.
#[derive(Clone, Debug, Default)]
pub(super) struct MetadataKey(pub Vec<String>);

impl MetadataKey {
    pub fn find<'m>(&self, metadata: &'m Metadata) -> Option<&'m Value> {
        let (namespace, path) = self.0.split_first()?;
        let step = |value: &'m Value, name: &String| match value {
            Value::Array(items) => items.get(name.parse::<usize>().ok()?),
            _ => value.get(name),
        };
        path.iter().try_fold(metadata.get(namespace)?, step)
    }
}

impl fmt::Display for MetadataKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(":"))
    }
}

#[derive(Clone, Debug)]
pub(super) enum Response {
    NotYet,
    /// It has come, but nobody has said what it was.
    Unstated,
    Came {
        status: u16,
        headers: Headers,
    },
}

#[derive(Clone, Debug)]
pub(super) struct Seen<'a> {
    pub headers: Headers,
    pub peer: IpAddr,
    /// The peer, or whom a trusted header names.
    pub client: IpAddr,
    pub is_internal: bool,
    pub is_logged: bool,
    /// The path without its query and its `;` parameters, if routes match on that.
    pub bare_path: Option<Known<String>>,
    /// Whether a repeated header matches if any one of its values does. Otherwise they are joined.
    pub matches_values_apart: bool,
    /// Whether `prefix_rewrite` spares a path that has matched only without its `;` parameters.
    pub spares_other_starts: bool,
    pub metadata: Metadata,
    /// The namespaces and fields that have been set to what is not known.
    pub unknown_metadata: Vec<([String; 2], Unknown)>,
    /// Who may have written more than `metadata` holds.
    pub unseen_writer: Option<&'a str>,
    pub response: Response,
    pub unique_id: &'a str,
}

impl<'a> Seen<'a> {
    pub fn new(headers: Headers, request: &'a HttpRequest) -> Self {
        Self {
            headers,
            peer: request.peer,
            client: request.peer,
            is_internal: false,
            is_logged: request.is_logged,
            bare_path: None,
            matches_values_apart: false,
            spares_other_starts: false,
            metadata: request.metadata.clone(),
            unknown_metadata: Vec::new(),
            unseen_writer: None,
            response: Response::NotYet,
            unique_id: &request.unique_id,
        }
    }

    /// For the peer or the client, whom a log may not name.
    pub fn known(&self, address: IpAddr) -> Known<IpAddr> {
        match self.is_logged && address.is_unspecified() {
            true => Err(Unknown(
                "the log lacks the client's address; log it as `downstream_remote_address`".into(),
            )),
            false => Ok(address),
        }
    }

    pub fn metadata(&self, key: &MetadataKey) -> Known<Option<&Value>> {
        let mut unknowns = self.unknown_metadata.iter();
        if let Some((_, unknown)) = unknowns.find(|(path, _)| key.0.starts_with(path)) {
            return Err(unknown.clone());
        }
        match (key.find(&self.metadata), self.unseen_writer) {
            (None, Some(writer)) => Err(Unknown(format!(
                "the metadata `{key}` may be anything, as `{writer}` is not run here"
            ))),
            (found, _) => Ok(found),
        }
    }

    /// The response's status and headers, once it has come.
    pub fn response(&self) -> Known<Option<(u16, &Headers)>> {
        match &self.response {
            Response::NotYet => Ok(None),
            Response::Unstated => Err(Unknown::response()),
            Response::Came { status, headers } => Ok(Some((*status, headers))),
        }
    }
}
