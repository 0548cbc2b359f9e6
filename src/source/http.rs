//! Polls a URL for rules.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::sync::Notify;

use super::Publisher;
use crate::{
    net::clients::{http_client, with_causes},
    rules::{File, RuleError, Rules},
    secret::redact_url,
    tls::ClientTls,
};

/// Until there are rules, the interval is at most this.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const MOST_REDIRECTS: usize = 5;

pub(crate) struct HttpOptions {
    pub url: reqwest::Url,
    pub tls: Arc<ClientTls>,
    pub interval: Duration,
    pub timeout: Duration,
    pub headers: HeaderMap,
    pub max_bytes: usize,
}

struct Body {
    etag: Option<HeaderValue>,
    bytes: Vec<u8>,
}

pub(super) async fn follow(options: HttpOptions, publisher: Arc<Publisher>, reread: Arc<Notify>) {
    let name = redact_url(options.url.as_str());
    // Forgotten after a failed poll, so that the next good one clears the error.
    let mut latest: Option<Body> = None;
    loop {
        match fetch(&options, latest.as_ref().and_then(|body| body.etag.clone())).await {
            Ok(None) => {}
            Ok(Some(body)) => {
                if latest.is_none_or(|latest| latest.bytes != body.bytes) {
                    let file = File {
                        name: name.clone(),
                        bytes: body.bytes.clone(),
                    };
                    publisher
                        .load(|options| Rules::from_files(&[file], options))
                        .await
                        .unwrap_or_else(|mistakes| publisher.refuse(&mistakes));
                }
                latest = Some(body);
            }
            Err(cause) => {
                publisher.refuse(&RuleError::unreadable(name.as_str(), cause));
                latest = None;
            }
        }
        let pause = if publisher.latest().generation == 0 {
            options.interval.min(FIRST_RETRY)
        } else {
            options.interval
        };
        tokio::time::timeout(pause, reread.notified()).await.ok();
    }
}

/// `None` if the rules have not changed.
async fn fetch(options: &HttpOptions, etag: Option<HeaderValue>) -> Result<Option<Body>, String> {
    // The URL may hold a token.
    let described = |error: reqwest::Error| with_causes(&error.without_url());
    // So may the headers, which must not follow a redirect to another server.
    let origin = options.url.origin();
    let redirects = reqwest::redirect::Policy::custom(move |next| {
        if next.url().origin() == origin && next.previous().len() <= MOST_REDIRECTS {
            next.follow()
        } else {
            next.stop()
        }
    });
    // A client for each poll picks up rotated TLS files.
    let client = http_client(&options.tls).redirect(redirects);
    let mut request = client
        .build()
        .map_err(described)?
        .get(options.url.clone())
        .timeout(options.timeout)
        .headers(options.headers.clone());
    if let Some(etag) = &etag {
        request = request.header(header::IF_NONE_MATCH, etag);
    }
    let mut response = request.send().await.map_err(described)?;
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_MODIFIED if etag.is_some() => return Ok(None),
        status if status.is_redirection() => {
            return Err(format!(
                "the server answered {status}; only {MOST_REDIRECTS} redirects on the same server are followed"
            ));
        }
        status => return Err(format!("the server answered {status}")),
    }
    let mut body = Body {
        etag: response.headers().get(header::ETAG).cloned(),
        bytes: Vec::new(),
    };
    while let Some(chunk) = response.chunk().await.map_err(described)? {
        if body.bytes.len() + chunk.len() > options.max_bytes {
            return Err(format!(
                "the body is larger than the limit of {} bytes (CONFIG_HTTP_MAX_BYTES)",
                options.max_bytes
            ));
        }
        body.bytes.extend_from_slice(&chunk);
    }
    if body.bytes.trim_ascii().is_empty() {
        return Err(
            "the body is empty; to lift every limit, serve a domain with no descriptors".into(),
        );
    }
    Ok(Some(body))
}
