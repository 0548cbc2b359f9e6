//! A request as a client sends it to Envoy, and the response that it gets.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Map, Value};

/// Values by their namespace, and then by their path.
pub(crate) type Metadata = Map<String, Value>;

#[derive(Clone, Debug)]
pub(crate) struct HttpRequest {
    pub method: String,
    /// As in the `Host` header, so it may have a port.
    pub host: String,
    /// With the query.
    pub path: String,
    pub headers: Vec<(String, String)>,
    pub peer: IpAddr,
    /// These two choose among listeners, where they are known.
    pub port: Option<u16>,
    pub uses_tls: Option<bool>,
    /// Names of listeners, routes or clusters, for where the request alone does not choose one.
    pub via: Vec<String>,
    /// What the filters that are not run here would write, such as Lua's.
    pub metadata: Metadata,
    /// Whether those filters write nothing else.
    pub has_all_metadata: bool,
    /// Stands for each id that Envoy would draw at random.
    pub unique_id: String,
    /// It comes from an access log, so Envoy has accepted it, and has added to `x-forwarded-for`.
    /// `peer` is then the log's remote address, or unspecified.
    pub is_logged: bool,
}

impl Default for HttpRequest {
    fn default() -> Self {
        Self {
            method: "GET".into(),
            host: "localhost".into(),
            path: "/".into(),
            headers: Vec::new(),
            peer: Ipv4Addr::LOCALHOST.into(),
            port: None,
            uses_tls: None,
            via: Vec::new(),
            metadata: Metadata::new(),
            has_all_metadata: false,
            unique_id: "unique-id".into(),
            is_logged: false,
        }
    }
}

impl HttpRequest {
    /// A `Host` among them replaces the request's own.
    pub fn set_headers(&mut self, mut headers: Vec<(String, String)>) {
        if let Some((_, host)) = headers
            .extract_if(.., |it| it.0.eq_ignore_ascii_case("host"))
            .last()
        {
            self.host = host;
        }
        self.headers = headers;
    }

    /// The items of a header that holds a list, in lower case.
    pub(super) fn tokens(&self, header: &str) -> impl Iterator<Item = String> {
        let lines = self
            .headers
            .iter()
            .filter(move |it| it.0.eq_ignore_ascii_case(header));
        let tokens = lines.flat_map(|(_, value)| value.split(','));
        tokens
            .map(|it| it.trim().to_ascii_lowercase())
            .filter(|it| !it.is_empty())
    }

    /// The protocol that it asks to change to. Envoy passes over a wish for HTTP/2.
    pub(super) fn upgrade(&self) -> Option<String> {
        if self.method == "CONNECT" {
            return Some("connect".into());
        }
        let protocol = self.tokens("upgrade").next()?;
        let is_asked = self.tokens("connection").any(|it| it == "upgrade");
        (is_asked && protocol != "h2c").then_some(protocol)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct HttpResponse {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    /// What filters write after the verdict.
    pub metadata: Metadata,
}

impl HttpResponse {
    pub fn with_status(status: u16) -> Self {
        Self {
            status,
            headers: Vec::new(),
            metadata: Metadata::new(),
        }
    }
}

/// `path` starts with the namespace.
pub(crate) fn set_metadata(metadata: &mut Metadata, path: &[&str], value: Value) {
    let Some((last, parents)) = path.split_last() else {
        return;
    };
    let mut fields = metadata;
    for name in parents {
        let inner = fields.entry(*name).or_insert(Value::Null);
        if !inner.is_object() {
            *inner = Metadata::new().into();
        }
        let Value::Object(inner) = inner else { return };
        fields = inner;
    }
    fields.insert((*last).into(), value);
}

/// Sets each namespace's fields, and leaves its others, as a filter does.
pub(super) fn merge_metadata(into: &mut Metadata, from: &Metadata) {
    for (namespace, fields) in from {
        for (name, value) in fields.as_object().into_iter().flatten() {
            set_metadata(into, &[namespace, name], value.clone());
        }
    }
}
