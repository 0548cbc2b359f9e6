//! ShouldRateLimit, from its bytes to its reply.

use std::{future::poll_fn, sync::Arc, task::Poll};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use h2::{RecvStream, server::SendResponse};
use tokio::{runtime::Handle, sync::oneshot};

use super::{framing, request, response};
use crate::{
    limiter::Takes,
    server::api::{
        Service,
        budget::Budget,
        service::{Arrival, Failure},
    },
};

pub(crate) const SHOULD_RATE_LIMIT: &str =
    "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

/// The framed reply, and the leases that it tells of.
type FramedReply = (Bytes, Takes);

/// `idle_worker` does all but the framing.
pub(super) async fn serve(
    service: &Arc<Service>,
    arrival: Arrival,
    mut body: RecvStream,
    mut respond: SendResponse<Bytes>,
    budget: &Budget,
    idle_worker: Option<&Handle>,
) {
    let framed = framing::receive(&mut body, budget, arrival.timeout).await;
    // Boxed, as it takes kilobytes, which would be copied each time that the call is moved.
    let mut answered: BoxFuture<_> = match idle_worker {
        None => Box::pin(answer(service, framed, arrival)),
        Some(worker) => Box::pin(answer_on(worker, service.clone(), framed, arrival)),
    };
    let outcome = poll_fn(|cx| match answered.poll_unpin(cx) {
        Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
        Poll::Pending => respond.poll_reset(cx).map(|_| None),
    });
    let (outcome, takes) = match outcome.await {
        Some(Ok((reply, takes))) => (Ok(reply), takes),
        Some(Err(failure)) => (Err(failure), Takes::default()),
        // Nobody wants the verdict any more. The limiter still finishes the charges.
        None => return,
    };
    // A caller that never hears of its leases will never release them.
    if framing::reply(respond, outcome, budget).await.is_err() {
        takes.give_back();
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
    let request = framed.and_then(|framed| request::decode(&framing::unframe(&framed)?));
    let mut decision = service.decide(request, arrival).await?;
    let takes = std::mem::take(&mut decision.takes);
    Ok((response::encode(decision, &service.replies), takes))
}
