//! A gRPC client on bare `h2`, which leaves the most of its core to Redis.

use bytes::{BufMut, Bytes};
use envoy_types::pb::envoy::{
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor::Entry},
    service::ratelimit::v3::{RateLimitRequest, RateLimitResponse, rate_limit_response::Code},
};
use prost::Message;
use tokio::net::TcpStream;

use crate::generator::{DOMAIN, Reply};

const METHOD: &str = "http://localhost/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;

pub fn request(names: &[String], value: &str, lease: Option<&str>) -> Bytes {
    let entry = |key: &str, value: &str| Entry {
        key: key.into(),
        value: value.into(),
    };
    let descriptor = |name: &String| RateLimitDescriptor {
        entries: [entry(name, value)]
            .into_iter()
            .chain(lease.map(|lease| entry("request", lease)))
            .collect(),
        ..Default::default()
    };
    let descriptors = names.iter().map(descriptor).collect();
    let message = RateLimitRequest {
        domain: DOMAIN.into(),
        descriptors,
        hits_addend: 0,
    }
    .encode_to_vec();
    let mut frame = vec![0];
    frame.put_u32(message.len() as u32);
    frame.extend(message);
    frame.into()
}

fn admits(code: Code) -> Option<bool> {
    (code != Code::Unknown).then_some(code == Code::Ok)
}

#[derive(Clone)]
pub struct Connection(h2::client::SendRequest<Bytes>);

impl Connection {
    pub async fn open(socket: TcpStream) -> Result<Self, h2::Error> {
        let (sender, driver) = h2::client::handshake(socket).await?;
        tokio::spawn(driver);
        Ok(Self(sender))
    }

    pub async fn call(&self, request: Bytes) -> Option<Reply> {
        let head = http::Request::post(http::Uri::from_static(METHOD))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .header("grpc-timeout", "5000m")
            .body(())
            .ok()?;
        let (response, mut stream) = self
            .0
            .clone()
            .ready()
            .await
            .ok()?
            .send_request(head, false)
            .ok()?;
        stream.send_data(request, true).ok()?;
        let mut body = response.await.ok()?.into_body();
        let mut frame = Vec::new();
        while let Some(chunk) = body.data().await {
            let chunk = chunk.ok()?;
            body.flow_control().release_capacity(chunk.len()).ok()?;
            frame.extend_from_slice(&chunk);
        }
        if body.trailers().await.ok()??.get("grpc-status")? != "0" {
            return None;
        }
        let reply = RateLimitResponse::decode(frame.get(PREFIX_BYTES..)?).ok()?;
        let statuses = reply
            .statuses
            .iter()
            .map(|status| Some((admits(status.code())?, status.limit_remaining)));
        Some(Reply {
            admitted: admits(reply.overall_code())?,
            statuses: statuses.collect::<Option<_>>()?,
        })
    }
}
