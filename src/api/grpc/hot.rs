//! ShouldRateLimit.

use std::{future::poll_fn, sync::Arc};

use bytes::Bytes;
use h2::{RecvStream, server::SendResponse};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::framing;
use crate::api::{
    Service,
    budget::Budget,
    service::{Call, Failure},
    wire,
};

/// `helper` is another worker, to do all but the framing.
pub(super) async fn serve(
    service: &Arc<Service>,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    budget: &Budget,
    helper: Option<&Handle>,
) {
    let call =
        service.begin(request.headers(), request.headers().get(framing::TIMEOUT).and_then(framing::parse_timeout));
    let mut body = request.into_body();
    let framed = framing::receive(&mut body, budget, call.timeout).await;
    let answered = async {
        let Some(helper) = helper else { return answer(service, framed, call).await };
        let service = service.clone();
        let helped = AbortOnDropHandle::new(helper.spawn(async move { answer(&service, framed, call).await }));
        helped.await.unwrap_or(Err(Failure::Shed("it is shutting down")))
    };
    let outcome = tokio::select! {
        biased;
        outcome = answered => outcome,
        // A cancelled call gives up its place, and is not charged if it has yet to reach the store.
        _ = poll_fn(|cx| respond.poll_reset(cx)) => return,
    };
    framing::reply(respond, outcome, budget).await.ok();
}

async fn answer(service: &Service, framed: Result<Bytes, Failure>, call: Call) -> Result<Bytes, Failure> {
    let request = framed.and_then(|framed| wire::decode_request(&framing::unframe(&framed)?));
    let decision = service.decide(request, call).await?;
    Ok(framing::frame(&wire::response(decision, service.headers.as_ref())))
}
