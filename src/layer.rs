//! A tower middleware that limits an HTTP service.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use http::{HeaderMap, HeaderName, Response, StatusCode, header::RETRY_AFTER, request::Parts};
use tower_layer::Layer;
use tower_service::Service;

use crate::{
    limiter::{Decision, Limiter},
    model::{Descriptor, Error, Request},
    telemetry::throttled,
};

const LIMIT: HeaderName = HeaderName::from_static("ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("ratelimit-reset");

type Describe = dyn Fn(&Parts) -> Vec<Descriptor> + Send + Sync;

/// Limits an HTTP service, such as an axum router.
///
/// | The request | Its response |
/// |---|---|
/// | Has no descriptor, or none with a limit | The service's |
/// | Is admitted | The service's, with `RateLimit-Limit`, `-Remaining` and `-Reset` |
/// | Is refused | 429, with those headers and `Retry-After` |
/// | Has a descriptor that is not valid, such as one too long | 400 |
/// | Meets a store that fails, under [`FailureMode::Error`](crate::FailureMode::Error) | 503 |
///
/// On a rule with a `lease_key`, a request holds a [`Lease`](crate::Lease) until its response's
/// head is ready, or its future is dropped.
///
/// ```
/// use std::sync::Arc;
///
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use headgate::{Descriptor, Limiter, RateLimitLayer, Rules};
/// use tower::ServiceExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let rules = "
/// domain: shop
/// descriptors: [{key: path, rate_limit: {unit: hour, requests_per_unit: 1, algorithm: gcra}}]";
/// let limiter = Arc::new(Limiter::new(Rules::from_yaml(rules)?));
/// let layer = RateLimitLayer::new(limiter, "shop", |request| {
///     [Descriptor::new([("path", request.uri.path())])]
/// });
/// let app = Router::new().route("/", get(async || "Hello")).layer(layer);
///
/// let first = app.clone().oneshot(Request::new(Body::empty())).await?;
/// assert_eq!(first.status(), 200);
/// let second = app.oneshot(Request::new(Body::empty())).await?;
/// assert_eq!(second.status(), 429);
/// assert!(second.headers().contains_key("retry-after"));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct RateLimitLayer {
    limiter: Arc<Limiter>,
    domain: Arc<str>,
    describe: Arc<Describe>,
}

impl RateLimitLayer {
    /// `describe` turns a request's head into descriptors, which the rules of `domain` decide. It
    /// may return an array, a `Vec` or an `Option`.
    pub fn new<F, D>(limiter: Arc<Limiter>, domain: impl Into<String>, describe: F) -> Self
    where
        F: Fn(&Parts) -> D + Send + Sync + 'static,
        D: IntoIterator<Item = Descriptor>,
    {
        Self {
            limiter,
            domain: domain.into().into(),
            describe: Arc::new(move |head| describe(head).into_iter().collect()),
        }
    }
}

impl fmt::Debug for RateLimitLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimitLayer")
            .field("domain", &self.domain)
            .finish_non_exhaustive()
    }
}

impl<S> Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit {
            inner,
            layer: self.clone(),
        }
    }
}

/// A service behind a [`RateLimitLayer`], which has the example.
#[derive(Clone, Debug)]
pub struct RateLimit<S> {
    inner: S,
    layer: RateLimitLayer,
}

impl<S, In, Out> Service<http::Request<In>> for RateLimit<S>
where
    S: Service<http::Request<In>, Response = Response<Out>> + Clone + Send + 'static,
    S::Future: Send,
    In: Send + 'static,
    Out: Default,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Out>, S::Error>> + Send>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: http::Request<In>) -> Self::Future {
        // The service that was found ready takes the request, and its clone stays.
        let clone = self.inner.clone();
        let mut inner = std::mem::replace(&mut self.inner, clone);
        let limiter = self.layer.limiter.clone();

        let (head, body) = request.into_parts();
        let asked = Request::new(&*self.layer.domain, (self.layer.describe)(&head));
        let request = http::Request::from_parts(head, body);

        Box::pin(async move {
            if asked.descriptors.is_empty() {
                return inner.call(request).await;
            }
            let lease = match limiter.lease(&asked).await {
                Ok(lease) => lease,
                Err(error) => return Ok(undecided(&error)),
            };
            let decision = lease.decision();
            let mut response = if decision.is_over_limit() {
                refusal(decision)
            } else {
                inner.call(request).await?
            };
            add_headers(response.headers_mut(), decision);
            Ok(response)
        })
    }
}

fn empty<B: Default>(status: StatusCode) -> Response<B> {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

fn undecided<B: Default>(error: &Error) -> Response<B> {
    throttled!(warn, "a request got no rate-limit decision: {error}");
    match error {
        Error::BadRequest(_) => empty(StatusCode::BAD_REQUEST),
        Error::NoRules | Error::Store(_) => empty(StatusCode::SERVICE_UNAVAILABLE),
    }
}

fn refusal<B: Default>(decision: &Decision) -> Response<B> {
    let seconds = decision.retry_after().unwrap_or_default().as_secs().max(1);
    let mut response = empty(StatusCode::TOO_MANY_REQUESTS);
    response.headers_mut().insert(RETRY_AFTER, seconds.into());
    response
}

fn add_headers(headers: &mut HeaderMap, decision: &Decision) {
    let headline = decision.headline.and_then(|it| decision.statuses.get(it));
    let Some(status) = headline else { return };
    let Some(limit) = &status.limit else { return };
    // A burst can leave more than the limit, which clients that read these headers do not expect.
    let remaining = status.remaining.min(limit.requests);
    // Of two layers, the one with less left is the one that a client has to heed.
    if stated_remaining(headers).is_some_and(|stated| stated <= remaining) {
        return;
    }
    headers.insert(LIMIT, limit.requests.into());
    headers.insert(REMAINING, remaining.into());
    headers.insert(RESET, status.reset_seconds.into());
}

fn stated_remaining(headers: &HeaderMap) -> Option<u64> {
    headers.get(REMAINING)?.to_str().ok()?.parse().ok()
}
