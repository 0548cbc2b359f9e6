//! `headgate client`.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use http::uri::PathAndQuery;
use rustls::pki_types::ServerName;

use super::{
    common::{CommandResult, Subject, block_on, dialable, print, variables},
    words,
};
use crate::{
    algorithm::Limit,
    model::{Descriptor, Request, Unit, duration::Rounded},
    net::{
        Address, clients,
        target::GrpcTarget,
        tls::{ClientTls, ClientTlsOptions, KeyPair, TlsFile},
    },
    server::{
        api::{
            SHOULD_RATE_LIMIT,
            wire::{
                DescriptorStatus, RateLimitDescriptor, RateLimitRequest, RateLimitResponse,
                rate_limit_descriptor::Entry,
            },
        },
        protobuf, settings,
    },
};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub(super) struct ClientArgs {
    /// The server's gRPC port, as host:port or unix:PATH [GRPC_HOST, GRPC_PORT, GRPC_UDS]
    #[arg(long, value_name = "ADDRESS")]
    pub server: Option<String>,
    #[command(flatten)]
    pub subject: Subject,
    /// How many hits each descriptor counts as; 0 peeks at the count without charging it
    #[arg(long)]
    pub hits: Option<u64>,
    /// Give the hits back
    #[arg(long)]
    pub refund: bool,
    /// Connect over TLS. Each of the flags below implies it
    #[arg(long)]
    pub tls: bool,
    /// The CA of the server's certificate, by default the system's
    #[arg(long, value_name = "PATH")]
    pub ca_file: Option<PathBuf>,
    /// The host that its certificate is for, if that is not the one in --server
    #[arg(long, value_name = "HOST", value_parser = server_name)]
    pub server_name: Option<ServerName<'static>>,
    /// A client certificate
    #[arg(long, value_name = "PATH", requires = "key_file")]
    pub cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "PATH", requires = "cert_file")]
    pub key_file: Option<PathBuf>,
}

impl ClientArgs {
    pub fn run(self) -> CommandResult {
        let address = self.address()?;
        let tls = self.client_tls()?;
        let request = self.subject.request()?;
        let mut message = RateLimitRequest {
            domain: request.domain.clone(),
            descriptors: Vec::new(),
            hits_addend: 0,
        };
        for descriptor in &request.descriptors {
            message.descriptors.push(RateLimitDescriptor {
                entries: wire_entries(descriptor),
                limit: None,
                hits_addend: self.hits,
                is_negative_hits: self.refund,
            });
        }

        let called = block_on(call(&address, tls, message))?;
        let response = called.with_context(|| format!("the call to {address} failed"))?;
        print(in_words(&request, response))
    }

    fn address(&self) -> Result<Address> {
        let Some(server) = &self.server else {
            // A certificate is more likely to hold this name than the address.
            let listening = settings::only(variables([]), settings::grpc_address)?;
            return Ok(dialable(listening, "localhost"));
        };
        let target = GrpcTarget::parse(server)
            .with_context(|| format!("the server `{server}` is not host:port or unix:PATH"))?;
        Ok(target.address)
    }

    fn client_tls(&self) -> Result<Option<Arc<ClientTls>>> {
        let file = |setting, path: &Option<PathBuf>| Some(TlsFile::new(setting, path.as_ref()?));
        let ca = file("the CA", &self.ca_file);
        let certificate = file("the certificate", &self.cert_file);
        let key = file("the key", &self.key_file);
        let key_pair = match (certificate, key) {
            (Some(certificate), Some(key)) => Some(KeyPair { certificate, key }),
            _ => None,
        };
        if !self.tls && ca.is_none() && key_pair.is_none() && self.server_name.is_none() {
            return Ok(None);
        }
        let options = ClientTlsOptions {
            ca,
            key_pair,
            server_name: self.server_name.clone(),
            http2: true,
            ..ClientTlsOptions::default()
        };
        Ok(Some(ClientTls::new(&options)?))
    }
}

fn server_name(text: &str) -> Result<ServerName<'static>, &'static str> {
    let name = text.to_owned().try_into();
    name.map_err(|_| "it is neither a host name nor an IP address")
}

fn wire_entries(descriptor: &Descriptor) -> Vec<Entry> {
    let entries = descriptor.entries.iter().map(|entry| Entry {
        key: entry.key.clone().into(),
        value: entry.value.clone().into(),
    });
    entries.collect()
}

async fn call(
    address: &Address,
    tls: Option<Arc<ClientTls>>,
    message: RateLimitRequest,
) -> Result<RateLimitResponse> {
    let channel = clients::grpc_channel(clients::endpoint(), address, tls);
    let mut client = tonic::client::Grpc::new(channel);
    let ready = client.ready().await;
    ready.map_err(|error| anyhow!(clients::with_causes(&error)))?;
    let reply = client.unary(
        tonic::Request::new(message),
        PathAndQuery::from_static(SHOULD_RATE_LIMIT),
        tonic_prost::ProstCodec::default(),
    );
    let reply = tokio::time::timeout(TIMEOUT, reply)
        .await
        .map_err(|_| anyhow!("no answer within {TIMEOUT:?}"))?
        .map_err(|status| anyhow!(clients::cause_of(&status)))?;
    Ok(reply.into_inner())
}

fn in_words(request: &Request, response: RateLimitResponse) -> String {
    let mut lines = vec![response.overall_code().as_str_name().to_owned()];
    for (descriptor, status) in request.descriptors.iter().zip(&response.statuses) {
        let code = status.code().as_str_name();
        lines.push(format!(
            "  {descriptor}: {code}, {}",
            limit_in_words(status)
        ));
    }
    for header in &response.response_headers_to_add {
        lines.push(format!("  {}: {}", header.key, header.value));
    }
    if let Some(fields) = response.dynamic_metadata {
        let metadata = serde_json::Value::from(protobuf::from_struct(fields));
        lines.push(format!("  metadata: {metadata}"));
    }
    words::escaped(&lines)
}

fn limit_in_words(status: &DescriptorStatus) -> String {
    let remaining = status.limit_remaining;
    let Some(limit) = &status.current_limit else {
        let is_unlimited = remaining == u32::MAX;
        return if is_unlimited {
            "unlimited"
        } else {
            "no limit"
        }
        .into();
    };
    let Some(unit) = Unit::from_wire(limit.unit) else {
        return format!(
            "{} in flight, {remaining} remaining",
            limit.requests_per_unit
        );
    };
    let size = Limit {
        multiplier: limit.unit_multiplier.unwrap_or(1),
        ..Limit::fixed(limit.requests_per_unit.into(), unit)
    };
    let name = match limit.name.as_str() {
        "" => String::new(),
        name => format!(" ({name})"),
    };
    let seconds = status.duration_until_reset.unwrap_or_default().seconds;
    let wait = Rounded(seconds.try_into().unwrap_or(0));
    format!("{size}{name}, {remaining} remaining, resets in {wait}")
}
