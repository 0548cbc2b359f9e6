//! Follows an xDS management server: ADS, state of the world.

use std::{sync::Arc, time::Duration};

use envoy_types::pb::{
    envoy::{
        config::core::v3::Node,
        service::discovery::v3::{
            DiscoveryRequest, DiscoveryResponse,
            aggregated_discovery_service_client::AggregatedDiscoveryServiceClient,
        },
    },
    google::{
        protobuf::{Struct, Value, value::Kind},
        rpc,
    },
};
use http::HeaderMap;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tonic::{Code, Status, Streaming, metadata::MetadataMap};

use super::{
    Publisher,
    content::Content,
    publisher::Input,
    xds_rules::{self, Snapshot},
};
use crate::{
    net::{Address, clients, tls::ClientTls},
    rules::RuleError,
};

/// A NACK lists every mistake, and must still fit the server's limit for a message.
const LONGEST_ERROR_DETAIL: usize = 64 << 10;
/// Many servers answer a NACK with the same snapshot, at once.
const PAUSE_BEFORE_SAME_NACK: Duration = Duration::from_secs(1);
/// For a ping, and for a new stream.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// The timeout of a new stream doubles up to this, for a server that is only slow.
const LONGEST_ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct XdsOptions {
    pub address: Address,
    pub tls: Option<Arc<ClientTls>>,
    pub node_id: String,
    pub node_metadata: Vec<(String, String)>,
    pub headers: HeaderMap,
    pub backoff: Backoff,
    pub max_bytes: usize,
    /// A connection that has been quiet for this long is pinged.
    pub keepalive: Duration,
}

impl XdsOptions {
    fn answer_timeout(&self) -> Duration {
        self.keepalive.min(ANSWER_TIMEOUT)
    }

    fn node(&self) -> Node {
        let mut metadata = Struct::default();
        for (key, value) in &self.node_metadata {
            let kind = Some(Kind::StringValue(value.clone()));
            metadata.fields.insert(key.clone(), Value { kind });
        }
        Node {
            id: self.node_id.clone(),
            metadata: Some(metadata),
            ..Node::default()
        }
    }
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
        let doubled = self.first.saturating_mul(2u32.saturating_pow(failures));
        let jitter = self.spread.min(1.0) * (2.0 * fastrand::f64() - 1.0);
        let varied = doubled.min(self.longest).mul_f64(1.0 + jitter);
        varied.min(self.longest)
    }
}

/// Why a stream ended.
#[derive(Debug, thiserror::Error)]
enum StreamError {
    #[error("the server did not answer; it may have no snapshot for this CONFIG_GRPC_XDS_NODE_ID")]
    Silent,
    #[error("the server ended the stream")]
    Ended,
    #[error("{} (XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES)", clients::cause_of(.0))]
    TooLarge(Status),
    #[error("{}", clients::cause_of(.0))]
    Failed(Status),
}

impl From<Status> for StreamError {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::OutOfRange => Self::TooLarge(status),
            _ => Self::Failed(status),
        }
    }
}

struct Subscriber {
    options: XdsOptions,
    publisher: Arc<Publisher>,
    /// The version of the rules in force.
    version: String,
    /// Streams that have failed since the last snapshot, if there has been one.
    failures: Option<u32>,
    /// How long the server may take to answer the next stream.
    answer_timeout: Duration,
}

pub(super) async fn follow(options: XdsOptions, publisher: Arc<Publisher>) {
    let mut client = Subscriber {
        answer_timeout: options.answer_timeout(),
        options,
        publisher,
        version: String::new(),
        failures: None,
    };
    let mut last_cause = String::new();
    loop {
        let error = client.stream().await.err().unwrap_or(StreamError::Ended);
        let cause = error.to_string();
        if let StreamError::TooLarge(_) = error {
            let unreadable = RuleError::unreadable("xDS", &cause);
            client.publisher.refuse(Input::Source, &unreadable);
        } else if client.failures == Some(0) || cause != last_cause {
            let address = &client.options.address;
            tracing::warn!(
                "no rules are coming from xDS at {address}, and it will be tried again: {cause}"
            );
        }
        last_cause = cause;

        if let StreamError::Silent = error {
            // The wait was pause enough, and the first snapshot may come at any moment.
            client.answer_timeout = LONGEST_ANSWER_TIMEOUT.min(2 * client.answer_timeout);
        } else {
            sleep(client.pause()).await;
        }
        client.failures = client.failures.map(|failures| failures.saturating_add(1));
    }
}

impl Subscriber {
    fn pause(&self) -> Duration {
        let backoff = &self.options.backoff;
        match self.failures {
            None => backoff.until_connected.min(backoff.first),
            Some(failures) => backoff.pause(failures),
        }
    }

    fn request(&self, response_nonce: String, error: Option<&RuleError>) -> DiscoveryRequest {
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
            node: Some(self.options.node()),
            type_url: xds_rules::TYPE_URL.into(),
            response_nonce,
            error_detail,
            ..DiscoveryRequest::default()
        }
    }

    /// Opens a stream, on a connection of its own.
    async fn open(
        &self,
        mut requests: mpsc::Receiver<DiscoveryRequest>,
    ) -> Result<Streaming<DiscoveryResponse>, StreamError> {
        let options = &self.options;
        let endpoint = clients::endpoint()
            .http2_keep_alive_interval(options.keepalive)
            .keep_alive_timeout(options.answer_timeout())
            // hyper takes a connection for idle once the channel's handle is dropped.
            .keep_alive_while_idle(true);
        let channel = clients::grpc_channel(endpoint, &options.address, options.tls.clone());
        let mut client = AggregatedDiscoveryServiceClient::new(channel)
            .max_decoding_message_size(options.max_bytes);

        let requests = futures_util::stream::poll_fn(move |cx| requests.poll_recv(cx));
        let mut call = tonic::Request::new(requests);
        *call.metadata_mut() = MetadataMap::from_headers(options.headers.clone());
        let opening = client.stream_aggregated_resources(call);
        match timeout(self.answer_timeout, opening).await {
            Ok(response) => Ok(response?.into_inner()),
            Err(_) => Err(StreamError::Silent),
        }
    }

    async fn stream(&mut self) -> Result<(), StreamError> {
        // A restarted server numbers its versions anew, and would withhold a snapshot that has our
        // number.
        self.version.clear();
        let (requests, outgoing) = mpsc::channel(1);
        requests.send(self.request(String::new(), None)).await.ok();
        let mut responses = self.open(outgoing).await?;

        let mut last_mistakes = None;
        while let Some(response) = responses.message().await? {
            self.failures = Some(0);
            self.answer_timeout = self.options.answer_timeout();
            let snapshot = Content::Snapshot(Snapshot::new(response.resources));
            let refusal = self.publisher.load(snapshot).await.err();
            match &refusal {
                None => self.version = response.version_info,
                Some(refusal) => self.publisher.refuse(Input::Source, refusal),
            }
            let answer = self.request(response.nonce, refusal.as_ref());
            let mistakes = refusal.map(|refusal| refusal.errors);
            if mistakes.is_some() && mistakes == last_mistakes {
                sleep(PAUSE_BEFORE_SAME_NACK).await;
            }
            last_mistakes = mistakes;
            // If the stream has gone, the next read says why.
            requests.send(answer).await.ok();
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
