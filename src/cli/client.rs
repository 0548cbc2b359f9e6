//! `headgate client`.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use http::uri::PathAndQuery;

use super::{CommandError, Outcome, Subject, block_on, print};
use crate::{
    algorithm::Limit,
    api::{
        SHOULD_RATE_LIMIT,
        wire::{
            DescriptorStatus, RateLimitDescriptor, RateLimitRequest, RateLimitResponse,
            rate_limit_descriptor::Entry,
        },
    },
    descriptor::Descriptor,
    net::{clients, target::Target},
    protobuf,
    request::Request,
    telemetry::logs::on_one_line,
    tls::{ClientTls, ClientTlsOptions, Identity, TlsFile},
    unit::Unit,
};

pub(super) const DEFAULT_SERVER: &str = "localhost:8081";
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub(super) struct Client {
    /// The server's gRPC port, as host:port or unix:PATH
    #[arg(long, value_name = "ADDRESS", default_value = DEFAULT_SERVER)]
    pub server: String,
    #[command(flatten)]
    pub subject: Subject,
    /// How many hits each descriptor counts as; 0 peeks at the count without charging it
    #[arg(long)]
    pub hits: Option<u64>,
    /// Give the hits back
    #[arg(long)]
    pub refund: bool,
    /// Connect over TLS. Each of the files below implies it
    #[arg(long)]
    pub tls: bool,
    /// The CA of the server's certificate, by default the system's
    #[arg(long, value_name = "PATH")]
    pub ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "PATH", requires = "key_file")]
    pub cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "PATH", requires = "cert_file")]
    pub key_file: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("no answer within {TIMEOUT:?}")]
    TimedOut,
    #[error("{}", clients::with_causes(.0))]
    Transport(#[from] tonic::transport::Error),
    #[error("{}", clients::cause_of(.0))]
    Status(#[from] tonic::Status),
}

impl Client {
    pub fn run(self) -> Outcome {
        let server = self.server;
        let Some(Target { address, .. }) = Target::parse(&server) else {
            let mistake = format!("the server `{server}` is not host:port or unix:PATH");
            return Err(CommandError::Usage(mistake));
        };
        let file = |setting: &str, path: Option<PathBuf>| {
            path.map(|path| TlsFile {
                setting: setting.into(),
                path,
            })
        };
        let identity = file("the certificate", self.cert_file)
            .zip(file("the key", self.key_file))
            .map(|(certificate, key)| Identity { certificate, key });
        let options = ClientTlsOptions {
            ca: file("the CA", self.ca_file),
            identity,
            http2: true,
            ..ClientTlsOptions::default()
        };
        let tls = (self.tls || options.ca.is_some() || options.identity.is_some())
            .then(|| ClientTls::new(&options))
            .transpose()?;

        let request = self.subject.request()?;
        let descriptors = request
            .descriptors
            .iter()
            .map(|descriptor| RateLimitDescriptor {
                entries: descriptor
                    .entries
                    .iter()
                    .map(|entry| Entry {
                        key: entry.key.clone().into(),
                        value: entry.value.clone().into(),
                    })
                    .collect(),
                limit: None,
                hits_addend: self.hits,
                is_negative_hits: self.refund,
            });
        let message = RateLimitRequest {
            domain: request.domain.clone(),
            descriptors: descriptors.collect(),
            hits_addend: 0,
        };
        let called = block_on(async { call(clients::grpc_channel(&address, tls), message).await })?;
        let response = called.map_err(|cause| {
            CommandError::server(format!("the call to {server} failed:"), cause)
        })?;
        print(in_words(&request, response))
    }
}

async fn call(
    channel: tonic::transport::Channel,
    message: RateLimitRequest,
) -> Result<RateLimitResponse, Failure> {
    let mut client = tonic::client::Grpc::new(channel);
    client.ready().await?;
    let reply = client.unary(
        tonic::Request::new(message),
        PathAndQuery::from_static(SHOULD_RATE_LIMIT),
        tonic_prost::ProstCodec::default(),
    );
    match tokio::time::timeout(TIMEOUT, reply).await {
        Ok(reply) => Ok(reply?.into_inner()),
        Err(_) => Err(Failure::TimedOut),
    }
}

fn in_words(request: &Request, response: RateLimitResponse) -> String {
    let mut lines = vec![response.overall_code().as_str_name().to_owned()];
    lines.extend(
        request
            .descriptors
            .iter()
            .zip(&response.statuses)
            .map(|(descriptor, status)| status_line(descriptor, status)),
    );
    lines.extend(
        response
            .response_headers_to_add
            .iter()
            .map(|header| format!("  {}: {}", header.key, header.value)),
    );
    lines.extend(response.dynamic_metadata.map(|fields| {
        format!(
            "  metadata: {}",
            serde_json::Value::from(protobuf::from_struct(fields))
        )
    }));
    lines.iter().map(|line| on_one_line(line) + "\n").collect()
}

fn status_line(descriptor: &Descriptor, status: &DescriptorStatus) -> String {
    let limit = status.current_limit.as_ref();
    let limit = limit.map(|limit| (limit, Unit::from_wire(limit.unit)));
    let detail = match limit {
        None if status.limit_remaining == u32::MAX => "unlimited".into(),
        None => "no limit".into(),
        Some((limit, None)) => {
            let (places, free) = (limit.requests_per_unit, status.limit_remaining);
            format!("{places} in flight, {free} remaining")
        }
        Some((limit, Some(unit))) => {
            let size = Limit {
                multiplier: limit.unit_multiplier.unwrap_or(1),
                ..Limit::fixed(limit.requests_per_unit.into(), unit)
            };
            let name = if limit.name.is_empty() {
                String::new()
            } else {
                format!(" ({})", limit.name)
            };
            let reset = status.duration_until_reset.unwrap_or_default().seconds;
            format!(
                "{size}{name}, {} remaining, resets in {reset}s",
                status.limit_remaining
            )
        }
    };
    format!("  {descriptor}: {}, {detail}", status.code().as_str_name())
}
