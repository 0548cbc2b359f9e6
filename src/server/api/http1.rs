//! Serves one HTTP/1 connection.

use std::{pin::pin, time::Duration};

use axum::Router;
use hyper::{server::conn::http1, service::Service as _};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::net::TcpStream;

use super::{ConnectionSlot, caller::Caller};

/// For a request's headers, and so also for the wait between requests. Longer than that of common
/// load balancers, which must be the side that closes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(620);
const LONGEST_HEADERS: usize = 64 << 10;
/// A request that is on its way when the server stops gets this long to arrive.
const LAST_REQUEST: Duration = Duration::from_millis(200);
/// A request that is in progress gets this long to end, when its connection's place is needed.
const EVICTION_GRACE: Duration = Duration::from_millis(100);

pub(crate) async fn serve_http(socket: TcpStream, slot: ConnectionSlot, router: Router) {
    Caller::serve(socket, async |caller| {
        serve_requests(caller, &slot, router).await
    })
    .await;
}

async fn serve_requests(caller: &mut Caller, slot: &ConnectionSlot, router: Router) {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(|request| {
        slot.touch();
        router.call(request)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(LONGEST_HEADERS)
        .half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(caller), service));
    let serve = async {
        let stopping = async {
            slot.stopping().await;
            tokio::time::sleep(LAST_REQUEST).await;
        };
        tokio::select! {
            _ = &mut connection => return,
            () = stopping => connection.as_mut().graceful_shutdown(),
        }
        // A connection that never sent a whole request would hold the shutdown up.
        if slot.was_used() {
            connection.await.ok();
        }
    };
    tokio::select! {
        () = serve => {}
        () = slot.evicted(EVICTION_GRACE) => {}
    }
}
