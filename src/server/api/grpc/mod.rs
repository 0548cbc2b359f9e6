//! The gRPC port. ShouldRateLimit is served on bare `h2`, at about half of tonic's cost a call.
//! Health and reflection go through tonic.

mod authority;
mod framing;
mod hot;
mod others;
mod request;
mod response;
mod unserved;

use std::{
    future::{pending, poll_fn},
    io,
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use self::authority::BlankAuthority;
pub(crate) use self::hot::SHOULD_RATE_LIMIT;
use crate::{
    net::{stream::Stream, tls::ServerTls},
    server::{
        api::{ConnectionSlot, Service, budget::Budget},
        workers::Workers,
    },
    telemetry::throttled,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Envoy's own default. It opens another connection for more.
const MAX_STREAMS: u32 = 1_024;
const WINDOW_BYTES: u32 = 1 << 20;
const LONGEST_HEADERS: u32 = 64 << 10;
/// After GOAWAY, a connection that has been quiet for this long is closed, whether or not its
/// client has replied.
const QUIET_AFTER_GOAWAY: Duration = Duration::from_secs(1);
const EVICTION_GRACE: Duration = Duration::from_millis(100);
/// A connection with this many calls at once shares them with workers that have no connection.
const BUSY_CALLS: usize = 8;

pub(crate) struct GrpcOptions {
    pub tls: Option<Arc<ServerTls>>,
    pub max_age: Option<Duration>,
    pub max_age_grace: Option<Duration>,
}

pub(crate) struct Grpc {
    options: GrpcOptions,
    service: Arc<Service>,
    workers: Arc<Workers>,
    others: Routes,
}

type GrpcConnection = h2::server::Connection<BlankAuthority<Stream>, Bytes>;

#[derive(Debug, thiserror::Error)]
enum HandshakeError {
    #[error(transparent)]
    Tls(#[from] io::Error),
    #[error(transparent)]
    Http2(#[from] h2::Error),
}

async fn sleep_or_never(duration: Option<Duration>) {
    match duration {
        Some(duration) => sleep(duration).await,
        None => pending().await,
    }
}

impl Grpc {
    pub fn new(
        options: GrpcOptions,
        service: Arc<Service>,
        workers: Arc<Workers>,
        stopping: CancellationToken,
    ) -> Result<Arc<Self>, tonic_reflection::server::Error> {
        let others = others::routes(service.clone(), stopping)?;
        Ok(Arc::new(Self {
            options,
            service,
            workers,
            others,
        }))
    }

    /// The life of one connection: handshake, calls, and GOAWAY.
    pub async fn serve(self: Arc<Self>, stream: Stream, slot: ConnectionSlot) {
        let too_late = async {
            slot.stopping().await;
            sleep(QUIET_AFTER_GOAWAY).await;
        };
        let handshake = tokio::select! {
            handshake = timeout(HANDSHAKE_TIMEOUT, self.handshake(stream)) => handshake,
            () = slot.evicted(Duration::ZERO) => return,
            () = too_late => return,
        };
        match handshake {
            Ok(Ok(connection)) => self.run(connection, &slot).await,
            // Other kinds are no news: a TCP probe only connects and leaves.
            Ok(Err(HandshakeError::Tls(cause))) if cause.kind() == io::ErrorKind::InvalidData => {
                throttled!(warn, "a gRPC connection failed its TLS handshake: {cause}");
            }
            Ok(Err(cause)) => throttled!(info, "a gRPC connection failed its handshake: {cause}"),
            Err(_) => {}
        }
    }

    async fn handshake(&self, stream: Stream) -> Result<GrpcConnection, HandshakeError> {
        let stream = match &self.options.tls {
            Some(tls) => tls.accept(stream).await?,
            None => stream,
        };
        let mut builder = h2::server::Builder::new();
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(LONGEST_HEADERS);
        builder
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        // After a pause, every waiting call has timed out and been reset. That is no attack.
        builder
            .max_pending_accept_reset_streams(16 * MAX_STREAMS as usize)
            .max_concurrent_reset_streams(MAX_STREAMS as usize);
        Ok(builder.handshake(BlankAuthority::new(stream)).await?)
    }

    /// All calls run in this one task, so the replies that are ready together leave in one write.
    async fn run(&self, mut connection: GrpcConnection, slot: &ConnectionSlot) {
        let budget = Budget::default();
        let mut calls = FuturesUnordered::new();
        // Jitter keeps a fleet's connections from ageing together.
        let age = self
            .options
            .max_age
            .map(|age| age.mul_f64(0.9 + 0.2 * fastrand::f64()));
        let mut go_away = pin!(async {
            tokio::select! {
                () = sleep_or_never(age) => self.options.max_age_grace,
                () = slot.stopping() => None,
                () = slot.evicted(Duration::ZERO) => Some(EVICTION_GRACE),
            }
        });
        // Says whether there were calls to serve, or `None` once the connection has closed.
        let mut drive = |connection: &mut GrpcConnection, cx: &mut std::task::Context<'_>| {
            let before = calls.len();
            while let Poll::Ready(accepted) = connection.poll_accept(cx) {
                let Some(Ok((request, mut respond))) = accepted else {
                    // The calls that came with the connection's end are begun, and so are charged.
                    while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
                    return None;
                };
                if let Some(rejection) = unserved::rejection(&request) {
                    // An error means that the client has gone.
                    respond.send_response(rejection, true).ok();
                    continue;
                }
                if request.uri().path() != SHOULD_RATE_LIMIT {
                    let call = others::serve(self.others.clone(), request, respond, &budget);
                    calls.push(call.boxed());
                    continue;
                }
                let is_busy = calls.len() >= BUSY_CALLS;
                let idle_worker = if is_busy { self.workers.idle() } else { None };
                let arrival = self
                    .service
                    .begin(request.headers(), framing::timeout_of(request.headers()));
                let call = hot::serve(
                    &self.service,
                    arrival,
                    request.into_body(),
                    respond,
                    &budget,
                    idle_worker,
                );
                // The set would copy it several times over.
                calls.push(call.boxed());
            }
            let has_work = !calls.is_empty();
            if calls.len() > before {
                slot.touch();
            }
            while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
            Some(has_work)
        };

        let grace = poll_fn(|cx| match drive(&mut connection, cx) {
            None => Poll::Ready(None),
            Some(_) => go_away.as_mut().poll(cx).map(Some),
        });
        let Some(grace) = grace.await else { return };
        connection.graceful_shutdown();
        let mut quiet = pin!(sleep(QUIET_AFTER_GOAWAY));
        let mut had_work = false;
        let drain = poll_fn(|cx| {
            let Some(has_work) = drive(&mut connection, cx) else {
                return Poll::Ready(());
            };
            if had_work || has_work {
                quiet.set(sleep(QUIET_AFTER_GOAWAY));
            }
            had_work = has_work;
            quiet.as_mut().poll(cx)
        });
        tokio::select! {
            () = drain => {}
            () = sleep_or_never(grace) => {}
            () = slot.evicted(EVICTION_GRACE) => {}
        }
    }
}
