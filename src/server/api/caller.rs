//! Gives back the leases of an HTTP caller that hung up before its reply.
//!
//! A write fails if the caller has reset the connection, but not if it has closed it. Until then
//! that looks like a caller that has only finished sending, and still reads. The difference shows
//! afterwards: a closed socket answers the reply with a reset, and an open one acknowledges it.

use std::{
    cell::RefCell,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::FutureExt;
use smallvec::SmallVec;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, Interest, ReadBuf},
    net::TcpStream,
    time::{sleep, timeout},
};

use crate::limiter::Takes;

/// A caller that neither acknowledges nor resets in this time keeps its leases.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);
/// No event tells of an acknowledgement.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

tokio::task_local! {
    /// Those of this connection's replies that are not written yet. An extension of the response
    /// would cost every call an allocation.
    static UNSENT: RefCell<SmallVec<[Takes; 1]>>;
}

/// Makes the leases depend on the reply that the current handler is about to return.
pub(super) fn give_back_unless_heard(takes: Takes) {
    if !takes.is_empty() {
        _ = UNSENT.try_with(|unsent| unsent.borrow_mut().push(takes));
    }
}

/// A connection's socket, which follows what becomes of the replies.
pub(super) struct Caller {
    socket: TcpStream,
    /// The end of its stream came before a reply. A reset after any other reply means nothing, as
    /// the caller may have read it.
    has_ended: bool,
    /// Those of the replies that were written since then.
    in_doubt: Vec<Takes>,
}

impl Caller {
    /// Lends the socket to `serve`, and then gives back the leases that were never heard of.
    pub async fn serve(socket: TcpStream, serve: impl AsyncFnOnce(&mut Self)) {
        let mut caller = Self {
            socket,
            has_ended: false,
            in_doubt: Vec::new(),
        };
        let served = async {
            serve(&mut caller).await;
            UNSENT.with(RefCell::take)
        };
        let unsent = UNSENT.scope(RefCell::default(), served).await;
        unsent.into_iter().for_each(Takes::give_back);
        if !caller.in_doubt.is_empty() && caller.answers_with_reset().await {
            caller.in_doubt.into_iter().for_each(Takes::give_back);
        }
    }

    /// The runtime has heard of an end of stream already, so this makes no system call.
    fn check_for_end(&mut self) {
        if self.has_ended || UNSENT.with(|unsent| unsent.borrow().is_empty()) {
            return;
        }
        let readiness = self.socket.ready(Interest::READABLE).now_or_never();
        self.has_ended = matches!(readiness, Some(Ok(ready)) if ready.is_read_closed());
        // The reply then leaves together with our own end of stream. A caller that has read it has
        // no connection left to reset.
        #[cfg(target_os = "linux")]
        if self.has_ended {
            _ = socket2::SockRef::from(&self.socket).set_tcp_cork(true);
        }
    }

    async fn answers_with_reset(&mut self) -> bool {
        _ = self.socket.shutdown().await;
        // Either answer ends the connection, which then has no peer.
        let ended = async {
            while self.socket.peer_addr().is_ok() {
                sleep(CHECK_INTERVAL).await;
            }
        };
        _ = timeout(LONGEST_ROUND_TRIP, ended).await;
        matches!(self.socket.take_error(), Ok(Some(_)))
    }
}

impl AsyncRead for Caller {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Caller {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check_for_end();
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.check_for_end();
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    /// hyper flushes once it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_flush(cx))?;
        let sent = UNSENT.with(RefCell::take);
        if self.has_ended {
            self.in_doubt.extend(sent);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
