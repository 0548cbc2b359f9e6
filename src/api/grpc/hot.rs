//! ShouldRateLimit.

use std::sync::Arc;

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
    respond: SendResponse<Bytes>,
    budget: &Budget,
    helper: Option<&Handle>,
) {
    let call =
        service.begin(request.headers(), request.headers().get(framing::TIMEOUT).and_then(framing::parse_timeout));
    let mut body = request.into_body();
    let framed = framing::receive(&mut body, budget, call.timeout).await;
    let outcome = match helper {
        None => answer(service, framed, call).await,
        Some(helper) => {
            let service = service.clone();
            let answered = AbortOnDropHandle::new(helper.spawn(async move { answer(&service, framed, call).await }));
            answered.await.unwrap_or(Err(Failure::Shed("it is shutting down")))
        }
    };
    framing::reply(respond, outcome, budget).await.ok();
}

async fn answer(service: &Service, framed: Result<Bytes, Failure>, call: Call) -> Result<Bytes, Failure> {
    let request = framed.and_then(|framed| wire::decode_request(&framing::unframe(&framed)?));
    let decision = service.decide(request, call).await?;
    Ok(framing::frame(&wire::response(decision, service.headers.as_ref())))
}
