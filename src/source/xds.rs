//! Follows an xDS management server: ADS, state of the world.

use std::{sync::Arc, time::Duration};

use envoy_types::pb::{
    envoy::{
        config::core::v3::Node,
        service::discovery::v3::{
            DiscoveryRequest, aggregated_discovery_service_client::AggregatedDiscoveryServiceClient,
        },
    },
    google::{
        protobuf::{Struct, Value, value::Kind},
        rpc,
    },
};
use http::HeaderMap;
use tokio::sync::mpsc;
use tonic::{Code, Status, metadata::MetadataMap};

use super::{Publisher, xds_rules};
use crate::{
    net::{Address, clients},
    rules::RuleError,
    tls::ClientTls,
};

/// A NACK lists every mistake, and must still fit the server's limit for a message.
const LONGEST_ERROR_DETAIL: usize = 64 << 10;

pub(crate) struct XdsOptions {
    pub address: Address,
    pub tls: Option<Arc<ClientTls>>,
    pub node_id: String,
    pub node_metadata: Vec<(String, String)>,
    pub headers: HeaderMap,
    pub backoff: Backoff,
    pub max_bytes: usize,
}

pub(crate) struct Backoff {
    /// The pause between attempts while the server has never answered.
    pub until_connected: Duration,
    pub first: Duration,
    pub longest: Duration,
    /// Each pause is longer or shorter by up to this share.
    pub spread: f64,
}

impl Backoff {
    fn pause(&self, failures: u32) -> Duration {
        let doubled = self
            .first
            .saturating_mul(2u32.saturating_pow(failures))
            .min(self.longest);
        doubled
            .mul_f64(1.0 + self.spread.min(1.0) * (2.0 * fastrand::f64() - 1.0))
            .min(self.longest)
    }
}

struct Client {
    options: XdsOptions,
    publisher: Arc<Publisher>,
    /// The version of the rules in force.
    version: String,
    /// Streams that have failed since the last snapshot, if there has been one.
    failures: Option<u32>,
}

pub(super) async fn follow(options: XdsOptions, publisher: Arc<Publisher>) {
    let mut client = Client {
        options,
        publisher,
        version: String::new(),
        failures: None,
    };
    let mut last_cause = String::new();
    loop {
        let status = client
            .stream()
            .await
            .err()
            .unwrap_or_else(|| Status::unavailable("the server ended the stream"));
        let cause = clients::cause_of(&status);
        let address = &client.options.address;
        if status.code() == Code::OutOfRange {
            client.publisher.refuse(&RuleError::unreadable(
                "xDS",
                format!("{cause} (XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES)"),
            ));
        } else if client.failures == Some(0) || cause != last_cause {
            tracing::warn!(
                "no rules are coming from xDS at {address}, and it will be tried again: {cause}"
            );
        }
        last_cause = cause;
        let backoff = &client.options.backoff;
        tokio::time::sleep(
            client
                .failures
                .map_or(backoff.until_connected.min(backoff.first), |failures| {
                    backoff.pause(failures)
                }),
        )
        .await;
        client.failures = client.failures.map(|failures| failures.saturating_add(1));
    }
}

impl Client {
    fn request(&self, response_nonce: String, error: Option<RuleError>) -> DiscoveryRequest {
        let text = |value: &String| Value {
            kind: Some(Kind::StringValue(value.clone())),
        };
        let metadata = Struct {
            fields: self
                .options
                .node_metadata
                .iter()
                .map(|(key, value)| (key.clone(), text(value)))
                .collect(),
        };
        let error_detail = error.map(|error| {
            let mut message = error.to_string();
            message.truncate(message.floor_char_boundary(LONGEST_ERROR_DETAIL));
            rpc::Status {
                code: Code::InvalidArgument.into(),
                message,
                details: Vec::new(),
            }
        });
        DiscoveryRequest {
            version_info: self.version.clone(),
            node: Some(Node {
                id: self.options.node_id.clone(),
                metadata: Some(metadata),
                ..Node::default()
            }),
            type_url: xds_rules::TYPE_URL.into(),
            response_nonce,
            error_detail,
            ..DiscoveryRequest::default()
        }
    }

    async fn stream(&mut self) -> Result<(), Status> {
        // A restarted server numbers its versions anew, and would withhold a snapshot that has our number.
        self.version.clear();
        let (requests, mut outgoing) = mpsc::channel(1);
        requests.send(self.request(String::new(), None)).await.ok();
        let mut call = tonic::Request::new(futures_util::stream::poll_fn(move |cx| {
            outgoing.poll_recv(cx)
        }));
        *call.metadata_mut() = MetadataMap::from_headers(self.options.headers.clone());
        let channel = clients::grpc_channel(&self.options.address, self.options.tls.clone());
        let mut client = AggregatedDiscoveryServiceClient::new(channel)
            .max_decoding_message_size(self.options.max_bytes);
        let mut responses = client.stream_aggregated_resources(call).await?.into_inner();

        while let Some(response) = responses.message().await? {
            self.failures = Some(0);
            let loaded = self
                .publisher
                .load(|options| xds_rules::compile(response.resources, options))
                .await;
            match &loaded {
                Ok(()) => self.version = response.version_info,
                Err(mistakes) => self.publisher.refuse(mistakes),
            }
            // If the stream has gone, the next read says why.
            requests
                .send(self.request(response.nonce, loaded.err()))
                .await
                .ok();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_spread_around_that() {
        let seconds = Duration::from_secs;
        let exact = Backoff {
            until_connected: seconds(3),
            first: seconds(10),
            longest: seconds(60),
            spread: 0.0,
        };
        assert_eq!(
            [0, 1, 2, 3, u32::MAX].map(|failures| exact.pause(failures)),
            [10, 20, 40, 60, 60].map(seconds)
        );
        let spread = Backoff {
            spread: 0.5,
            ..exact
        };
        assert!((0..100).all(|_| (seconds(5)..=seconds(15)).contains(&spread.pause(0))));
    }
}
