//! ShouldRateLimit.

use std::{future::poll_fn, sync::Arc};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use h2::{RecvStream, server::SendResponse};
use tokio::{runtime::Handle, sync::oneshot};

use super::{framing, request::decode_request};
use crate::{
    limiter::Takes,
    server::api::{
        Service,
        budget::Budget,
        service::{Arrival, Failure},
        wire,
    },
};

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
