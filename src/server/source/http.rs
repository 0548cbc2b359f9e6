//! Polls a URL for rules.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::signal::unix::Signal;

use super::{Publisher, content::Content, publisher::Input};
use crate::{
    model::secret::redact_url,
    net::{
        clients::{http_client, with_causes},
        tls::ClientTls,
    },
    rules::{File, RuleError},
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

/// Why a poll brought no rules.
#[derive(Debug, thiserror::Error)]
enum FetchError {
    #[error("{}", with_causes(.0))]
    Request(reqwest::Error),
    #[error(
        "the server answered {0}; only {MOST_REDIRECTS} redirects on the same server are followed"
    )]
    Redirect(StatusCode),
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("the body is larger than the limit of {0} bytes (CONFIG_HTTP_MAX_BYTES)")]
    TooLarge(usize),
    #[error("the body is empty; to lift every limit, serve a domain with no descriptors")]
    Empty,
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        // The URL may hold a token.
        Self::Request(error.without_url())
    }
}

struct Body {
    etag: Option<HeaderValue>,
    bytes: Vec<u8>,
}

pub(super) async fn follow(options: HttpOptions, publisher: Arc<Publisher>, mut reread: Signal) {
    let name = redact_url(options.url.as_str());
    // Forgotten after a failed poll, so that the next good one clears the error.
    let mut latest: Option<Body> = None;
    loop {
        let etag = latest.as_ref().and_then(|body| body.etag.clone());
        match fetch(&options, etag).await {
            Ok(None) => {}
            Ok(Some(body)) => {
                if latest.is_none_or(|latest| latest.bytes != body.bytes) {
                    let file = File {
                        name: name.clone(),
                        bytes: body.bytes.clone(),
                    };
                    let content = Content::Files(Arc::new(vec![file]));
                    if let Err(mistakes) = publisher.load(content).await {
                        publisher.refuse(Input::Source, &mistakes);
                    }
                }
                latest = Some(body);
            }
            Err(cause) => {
                publisher.refuse(Input::Source, &RuleError::unreadable(name.as_str(), cause));
                latest = None;
            }
        }
        let pause = if publisher.latest().generation == 0 {
            options.interval.min(FIRST_RETRY)
        } else {
            options.interval
        };
        tokio::time::timeout(pause, reread.recv()).await.ok();
    }
}

/// A client for each poll picks up rotated TLS files.
fn client(options: &HttpOptions) -> reqwest::Result<reqwest::Client> {
    // The headers may hold a token, so they must not follow a redirect to another server.
    let origin = options.url.origin();
    let redirects = reqwest::redirect::Policy::custom(move |next| {
        if next.url().origin() == origin && next.previous().len() <= MOST_REDIRECTS {
            next.follow()
        } else {
            next.stop()
        }
    });
    http_client(&options.tls)
        .redirect(redirects)
        .timeout(options.timeout)
        .build()
}

/// `None` if the rules have not changed.
async fn fetch(
    options: &HttpOptions,
    etag: Option<HeaderValue>,
) -> Result<Option<Body>, FetchError> {
    let mut request = client(options)?
        .get(options.url.clone())
        .headers(options.headers.clone());
    if let Some(etag) = &etag {
        request = request.header(header::IF_NONE_MATCH, etag);
    }
    let mut response = request.send().await?;
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_MODIFIED if etag.is_some() => return Ok(None),
        status if status.is_redirection() => return Err(FetchError::Redirect(status)),
        status => return Err(FetchError::Status(status)),
    }
    let mut body = Body {
        etag: response.headers().get(header::ETAG).cloned(),
        bytes: Vec::new(),
    };
    while let Some(chunk) = response.chunk().await? {
        if body.bytes.len() + chunk.len() > options.max_bytes {
            return Err(FetchError::TooLarge(options.max_bytes));
        }
        body.bytes.extend_from_slice(&chunk);
    }
    if body.bytes.trim_ascii().is_empty() {
        return Err(FetchError::Empty);
    }
    Ok(Some(body))
}
