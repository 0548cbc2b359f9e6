//! The tower layer, before an axum router.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Router, body::Body, http::Request, routing::get};
use futures_util::FutureExt;
use headgate::{Descriptor, FailureMode, Limiter, RateLimitLayer, RedisConfig, Rules};
use tokio::sync::Notify;
use tower::ServiceExt;

use crate::support::{FakeClock, rules};

const HEADERS: [&str; 4] = [
    "ratelimit-limit",
    "ratelimit-remaining",
    "ratelimit-reset",
    "retry-after",
];

fn per_minute(requests: u32, clock: &FakeClock) -> Limiter {
    let limit = format!("unit: minute, requests_per_unit: {requests}, algorithm: gcra");
    let builder = Limiter::builder(rules(&limit));
    builder.clock(clock.reader()).build()
}

fn by_user(limiter: Limiter) -> RateLimitLayer {
    RateLimitLayer::new(Arc::new(limiter), "shop", |request| {
        let user = request.headers.get("x-user")?.to_str().ok()?;
        Some(Descriptor::new([("user", user)]))
    })
}

fn app(limiter: Limiter) -> Router {
    let router = Router::new().route("/", get(async || "Hello"));
    router.layer(by_user(limiter))
}

/// The status, and the values of those of [`HEADERS`] that are there.
async fn call(app: &Router, user: Option<&str>) -> String {
    let mut request = Request::builder();
    if let Some(user) = user {
        request = request.header("x-user", user);
    }
    let request = request.body(Body::empty()).unwrap();
    let response = app.clone().oneshot(request).await.unwrap();
    let mut words = vec![response.status().as_str().to_owned()];
    for name in HEADERS {
        let values = response.headers().get_all(name).iter();
        words.extend(values.map(|value| value.to_str().unwrap().to_owned()));
    }
    words.join(" ")
}

#[tokio::test]
async fn a_refusal_has_the_headers_and_never_reaches_the_service() {
    let clock = FakeClock::new();
    let served = Arc::new(AtomicUsize::new(0));
    let counted = served.clone();
    let handler = move || async move { counted.fetch_add(1, Relaxed).to_string() };
    let router = Router::new().route("/", get(handler));
    let app = router.layer(by_user(per_minute(2, &clock)));

    assert_eq!(call(&app, Some("alice")).await, "200 2 1 30");
    assert_eq!(call(&app, Some("alice")).await, "200 2 0 60");
    assert_eq!(call(&app, Some("alice")).await, "429 2 0 30 30");
    assert_eq!(served.load(Relaxed), 2);

    assert_eq!(call(&app, Some("bob")).await, "200 2 1 30");
    clock.advance(Duration::from_millis(29_900));
    assert_eq!(call(&app, Some("alice")).await, "429 2 0 1 1");
    clock.advance(Duration::from_millis(100));
    assert_eq!(call(&app, Some("alice")).await, "200 2 0 60");
}

#[tokio::test]
async fn no_descriptor_is_no_limit_and_one_too_long_is_a_bad_request() {
    let app = app(per_minute(1, &FakeClock::new()));

    assert_eq!(call(&app, None).await, "200");
    assert_eq!(call(&app, Some(&"a".repeat(200_000))).await, "400");
}

#[tokio::test]
async fn of_two_layers_the_headers_are_those_with_less_left() {
    let clock = FakeClock::new();
    for (inner, outer) in [(1, 10), (10, 1)] {
        let app = app(per_minute(inner, &clock)).layer(by_user(per_minute(outer, &clock)));

        assert_eq!(call(&app, Some("alice")).await, "200 1 0 60");
        assert_eq!(call(&app, Some("alice")).await, "429 1 0 60 60");
    }
}

#[tokio::test]
async fn without_its_store_the_failure_mode_answers() {
    let folder = tempfile::tempdir().unwrap();
    let config = RedisConfig::single(format!("{}/missing", folder.path().display()));
    for (mode, expected) in [
        (FailureMode::Error, "503"),
        (FailureMode::Allow, "200"),
        (FailureMode::Deny, "429 5 0 1 1"),
    ] {
        let builder = Limiter::builder(rules("unit: hour, requests_per_unit: 5"));
        let builder = builder.redis(config.clone()).unwrap();
        let app = app(builder.failure_mode(mode).build());

        assert_eq!(call(&app, Some("alice")).await, expected);
    }
}

#[tokio::test]
async fn a_lease_is_held_until_the_response_is_ready_or_the_client_leaves() {
    let rules = "
domain: shop
descriptors: [{key: user, lease_key: request, rate_limit: {in_flight: 1}}]";
    let limiter = Limiter::new(Rules::from_yaml(rules).unwrap());
    let finish = Arc::new(Notify::new());
    let awaited = finish.clone();
    let handler = move || async move { awaited.notified().await };
    let router = Router::new().route("/", get(handler));
    let app = router.layer(by_user(limiter));
    let start = || Box::pin(call(&app, Some("alice")));

    let mut first = start();
    assert_eq!((&mut first).now_or_never(), None);
    assert!(start().now_or_never().unwrap().starts_with("429"));
    finish.notify_one();
    assert!(first.await.starts_with("200"));

    let mut abandoned = start();
    assert_eq!((&mut abandoned).now_or_never(), None);
    drop(abandoned);
    finish.notify_one();
    assert!(start().await.starts_with("200"));
}
