//! What `explain` and `usage` are asked about: descriptors, or a request as curl would send it.

use std::net::IpAddr;

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::{
    common::{Subject, remark, wrong_call},
    envoy_files::EnvoyFiles,
};
use crate::{
    envoy::{Config, HttpRequest, HttpResponse, set_metadata},
    model::{Descriptor, Override, Request},
};

#[derive(Args)]
pub(super) struct QuestionArgs {
    /// The domain of the rules
    #[arg(long, required_unless_present = "envoy", conflicts_with = "envoy")]
    domain: Option<String>,
    /// A URL with --envoy, or else descriptors as key=value,key=value; a comma in a value is \,
    #[arg(required = true, value_name = "DESCRIPTOR|URL")]
    subjects: Vec<String>,
    /// The override that the descriptors come with, as in 100/minute
    #[arg(long, value_name = "SIZE/WINDOW", conflicts_with = "envoy")]
    limit: Option<Override>,
    #[command(flatten)]
    files: EnvoyFiles,
    #[command(flatten)]
    request: RequestArgs,
}

#[derive(Args)]
#[group(requires = "envoy", conflicts_with = "domain")]
#[command(next_help_heading = "The request, with --envoy")]
struct RequestArgs {
    /// Its method [default: GET]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<String>,
    /// A header, as 'name: value', or 'name;' for an empty one; it may be repeated
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = header)]
    headers: Vec<Header>,
    /// The address that connects to Envoy [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    address: Option<IpAddr>,
    /// What a filter that is not run here would write, as namespace:key=value; a value may be JSON
    #[arg(long, value_name = "ENTRY", value_parser = metadata)]
    metadata: Vec<(String, Value)>,
    /// A listener's name or port, or a route's or a cluster's name, where several may take it
    #[arg(long, value_name = "NAME")]
    via: Vec<String>,
    /// The response's status, for the items that are sent after it
    #[arg(long, value_name = "CODE", value_parser = clap::value_parser!(u16).range(100..600))]
    status: Option<u16>,
    /// A header of the response
    #[arg(long = "response-header", value_name = "HEADER", value_parser = header)]
    response_headers: Vec<Header>,
}

/// As in curl, one with nothing after its colon is not sent.
type Header = (String, Option<String>);

pub(super) enum Question {
    Descriptors(Request),
    Http(Box<HttpQuestion>),
}

pub(super) struct HttpQuestion {
    pub config: Config,
    pub request: HttpRequest,
    pub response: Option<HttpResponse>,
    has_address: bool,
}

impl QuestionArgs {
    pub fn question(self) -> Result<Question> {
        if let Some(domain) = self.domain {
            let descriptors = self.subjects.iter().map(|it| it.parse());
            let descriptors = descriptors.collect::<Result<_, _>>().map_err(wrong_call)?;
            let request = Subject {
                domain,
                descriptors,
            }
            .request()?;
            return Ok(Question::Descriptors(request.with_override(self.limit)));
        }
        let [url] = &self.subjects[..] else {
            return Err(wrong_call(
                "with --envoy, give one URL, and each header with -H",
            ));
        };
        let request = self.request.request(url)?;
        Ok(Question::Http(Box::new(HttpQuestion {
            config: self.files.config()?,
            request,
            response: self.request.response(),
            has_address: self.request.address.is_some(),
        })))
    }
}

impl HttpQuestion {
    /// Warns of descriptors that hold an address which nobody has given.
    pub fn note_default_address<'d>(&self, sent: impl Iterator<Item = &'d Descriptor>) {
        let mut entries = sent.flat_map(|it| &it.entries);
        if !self.has_address && entries.any(|it| it.value.starts_with("127.0.0.")) {
            remark(
                "note",
                "the request is taken to come from 127.0.0.1; give the client's address with --address",
            );
        }
    }
}

impl RequestArgs {
    fn request(&self, url: &str) -> Result<HttpRequest> {
        let mut request = request_for(url).map_err(wrong_call)?;
        request.method = self.method.clone().unwrap_or(request.method);
        request.peer = self.address.unwrap_or(request.peer);
        request.via = self.via.clone();
        request.set_headers(stated(&self.headers));
        for (path, value) in &self.metadata {
            set_metadata(
                &mut request.metadata,
                &Vec::from_iter(path.split(':')),
                value.clone(),
            );
        }
        Ok(request)
    }

    fn response(&self) -> Option<HttpResponse> {
        let status = self
            .status
            .or((!self.response_headers.is_empty()).then_some(200))?;
        Some(HttpResponse {
            headers: stated(&self.response_headers),
            ..HttpResponse::with_status(status)
        })
    }
}

fn stated(headers: &[Header]) -> Vec<(String, String)> {
    let sent = headers.iter().cloned();
    sent.filter_map(|(name, value)| Some((name, value?)))
        .collect()
}

/// The path is kept as it is written, as under curl's `--path-as-is`.
fn request_for(url: &str) -> Result<HttpRequest, &'static str> {
    let is_scheme = |text: &str| text.bytes().all(|it| it.is_ascii_alphabetic());
    let (scheme, rest) = url
        .split_once("://")
        .filter(|it| is_scheme(it.0))
        .unwrap_or(("", url));
    let rest = rest.split_once('#').map_or(rest, |(sent, _)| sent);
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    if authority.is_empty() || authority.contains(['=', ' ', '@']) {
        return Err(
            "with --envoy, give a URL with a host and no user, such as https://shop.example/orders",
        );
    }
    let (uses_tls, default_port) = match scheme.to_ascii_lowercase().as_str() {
        "https" | "wss" | "grpcs" => (Some(true), Some(443)),
        "http" | "ws" | "grpc" => (Some(false), Some(80)),
        "" | "tcp" | "thrift" => (None, None),
        _ => return Err("the URL's scheme must be http, https, tcp or thrift"),
    };
    let (name, port) = match authority
        .rsplit_once(':')
        .filter(|_| !authority.ends_with(']'))
    {
        Some((name, port)) => (
            name,
            Some(
                port.parse()
                    .map_err(|_| "the URL's port is no number up to 65535")?,
            ),
        ),
        None => (authority, None),
    };
    Ok(HttpRequest {
        host: if port == default_port {
            name
        } else {
            authority
        }
        .into(),
        path: if path.starts_with('/') {
            path.into()
        } else {
            format!("/{path}")
        },
        port: port.or(default_port),
        uses_tls,
        ..HttpRequest::default()
    })
}

fn header(text: &str) -> Result<Header, &'static str> {
    let (name, value) = match (text.split_once(':'), text.strip_suffix(';')) {
        (Some((name, value)), _) => (name, Some(value.trim()).filter(|it| !it.is_empty())),
        (None, Some(name)) => (name, Some("")),
        (None, None) => ("", None),
    };
    if http::HeaderName::try_from(name).is_err() {
        return Err("expected 'name: value'");
    }
    Ok((name.into(), value.map(Into::into)))
}

fn metadata(text: &str) -> Result<(String, Value), &'static str> {
    let entry = text.split_once('=').filter(|(path, _)| path.contains(':'));
    let (path, value) = entry.ok_or("expected namespace:key=value")?;
    // A plain number stays text, as an action reads only that, and an addend reads both.
    let json = value
        .starts_with(['{', '[', '"'])
        .then(|| serde_json::from_str(value));
    let value = json.unwrap_or_else(|| Ok(value.into()));
    Ok((
        path.into(),
        value.map_err(|_| "the value starts as JSON does, but is not JSON")?,
    ))
}
