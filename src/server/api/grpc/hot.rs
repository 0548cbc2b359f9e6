//! ShouldRateLimit, from its bytes to its reply.

use std::{future::poll_fn, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use h2::{RecvStream, server::SendResponse};
use prost::Message;
use tokio::{runtime::Handle, sync::oneshot};

use super::framing;
use crate::{
    limiter::Takes,
    model::{Descriptor, Entry, Override, Request, Unit, request::SizeCheck},
    server::api::{
        Service,
        budget::Budget,
        service::{Arrival, Failure},
        wire::{self, RateLimitDescriptor, RateLimitRequest},
    },
};

pub(crate) const SHOULD_RATE_LIMIT: &str =
    "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
/// Two bytes can stand for a descriptor of eighty, so a longer request is counted before it is decoded.
const LONGEST_UNCOUNTED: usize = 16 << 10;

/// The framed reply, and the leases that it tells of.
type FramedReply = (Bytes, Takes);

/// `idle_worker` does all but the framing.
///
/// The headers are read before the future is made, which keeps it a third smaller.
pub(super) fn serve<'a>(
    service: &'a Arc<Service>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    budget: &'a Budget,
    idle_worker: Option<&'a Handle>,
) -> impl Future<Output = ()> + 'a {
    let arrival = service.begin(
        request.headers(),
        request
            .headers()
            .get(framing::TIMEOUT)
            .and_then(framing::parse_timeout),
    );
    let mut body = request.into_body();
    async move {
        let framed = framing::receive(&mut body, budget, arrival.timeout).await;
        // Boxed, as it takes kilobytes, which would be copied each time that the call is moved.
        let answered: BoxFuture<_> = match idle_worker {
            None => Box::pin(answer(service, framed, arrival)),
            Some(worker) => Box::pin(answer_on(worker, service.clone(), framed, arrival)),
        };
        let outcome = tokio::select! {
            biased;
            outcome = answered => outcome,
            // Nobody wants the verdict any more. The limiter still finishes the charges.
            _ = poll_fn(|cx| respond.poll_reset(cx)) => return,
        };
        let (outcome, takes) = match outcome {
            Ok((reply, takes)) => (Ok(reply), takes),
            Err(failure) => (Err(failure), Takes::default()),
        };
        // A caller that never hears of its leases will never release them.
        if framing::reply(respond, outcome, budget).await.is_err() {
            takes.give_back();
        }
    }
}

async fn answer_on(
    worker: &Handle,
    service: Arc<Service>,
    framed: Result<Bytes, Failure>,
    arrival: Arrival,
) -> Result<FramedReply, Failure> {
    let (mut sender, answered) = oneshot::channel();
    worker.spawn(async move {
        // Biased, so that the call is begun even if it has been cancelled already.
        let outcome = tokio::select! {
            biased;
            outcome = answer(&service, framed, arrival) => outcome,
            () = sender.closed() => return,
        };
        if let Err(Ok((_, takes))) = sender.send(outcome) {
            takes.give_back();
        }
    });
    answered
        .await
        .unwrap_or(Err(Failure::Shed("it is shutting down")))
}

async fn answer(
    service: &Service,
    framed: Result<Bytes, Failure>,
    arrival: Arrival,
) -> Result<FramedReply, Failure> {
    let request = framed.and_then(|framed| decode_request(&framing::unframe(&framed)?));
    let mut decision = service.decide(request, arrival).await?;
    let takes = std::mem::take(&mut decision.takes);
    let response = wire::response(decision, service.headers.as_ref());
    Ok((framing::frame(&response), takes))
}

/// A request's shape. Its entries take no memory.
#[derive(Message)]
struct Outline {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<DescriptorOutline>,
}

#[derive(Message)]
struct DescriptorOutline {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<()>,
}

/// The number of a request's descriptors, which take no memory.
#[derive(Message)]
struct DescriptorCount {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<()>,
}

fn decode_request(message: &[u8]) -> Result<Request, Failure> {
    if message.len() > LONGEST_UNCOUNTED {
        let mut size_check = SizeCheck::default();
        let count = DescriptorCount::decode(message).map_err(Failure::malformed)?;
        for () in count.descriptors {
            size_check.count_descriptor(0)?;
        }
        let mut size_check = SizeCheck::default();
        let outline = Outline::decode(message).map_err(Failure::malformed)?;
        for descriptor in outline.descriptors {
            size_check.count_descriptor(descriptor.entries.len())?;
        }
    }
    let request = RateLimitRequest::decode(message).map_err(Failure::malformed)?;
    Ok(Request {
        domain: request.domain,
        descriptors: request.descriptors.into_iter().map(descriptor).collect(),
        hits: request.hits_addend,
    })
}

/// What is not UTF-8 is read as Latin-1. To fail the call would let any client past a fail-open Envoy.
fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect())
}

fn descriptor(descriptor: RateLimitDescriptor) -> Descriptor {
    Descriptor {
        entries: descriptor
            .entries
            .into_iter()
            .map(|entry| Entry {
                key: text(entry.key),
                value: text(entry.value),
            })
            .collect(),
        limit: descriptor.limit.map(|limit| Override {
            requests: limit.requests_per_unit,
            unit: Unit::from_wire(limit.unit),
            multiplier: limit.unit_multiplier,
        }),
        hits: descriptor.hits_addend,
        refund: descriptor.is_negative_hits,
        ..Descriptor::default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        server::api::wire::rate_limit_descriptor,
        testing::{mutated, seeded},
    };

    fn encoded(descriptors: usize, entries: usize) -> Vec<u8> {
        let entry = rate_limit_descriptor::Entry {
            key: "k".into(),
            value: "v".into(),
        };
        let descriptor = RateLimitDescriptor {
            entries: vec![entry; entries],
            hits_addend: Some(2),
            ..Default::default()
        };
        RateLimitRequest {
            domain: "d".into(),
            descriptors: vec![descriptor; descriptors],
            hits_addend: 1,
        }
        .encode_to_vec()
    }

    #[test]
    fn a_request_past_a_limit_is_refused_before_it_is_decoded() {
        assert_eq!(
            decode_request(&encoded(10_000, 1))
                .unwrap()
                .descriptors
                .len(),
            10_000
        );
        for (descriptors, entries, limit) in [
            (10_001, 0, "10000 descriptors"),
            (3, 1_025, "1024 entries"),
            (201, 1_000, "200000 entries"),
        ] {
            assert!(
                decode_request(&encoded(descriptors, entries))
                    .unwrap_err()
                    .to_string()
                    .contains(limit)
            );
        }
    }

    #[test]
    fn fuzz_any_bytes_decode_or_are_called_malformed() {
        proptest!(seeded(2_000), |(bytes in mutated(&[&encoded(2, 2)]))| {
            prop_assert!(decode_request(&bytes).err().is_none_or(|failure| failure.to_string().contains("malformed")));
        });
    }
}
