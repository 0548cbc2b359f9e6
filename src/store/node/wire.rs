//! A connection that writes commands and reads their replies.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    io::{AsyncReadExt, AsyncWrite},
    time::{Instant, Sleep, sleep, timeout},
};

use crate::net::{Address, Dialler, stream::Stream};

const READ_CHUNK: usize = 16 << 10;
/// Far above any reply to a call's commands.
const LONGEST_REPLY: usize = 16 << 20;
/// Above a full table of exceptions, and the slots of the most scattered cluster.
const LONGEST_LONG_REPLY: usize = 128 << 20;
/// An outsized pipeline must not pin its buffer for good.
const KEPT_BUFFER: usize = 1 << 20;
/// A dial that takes longer may be slow, or may be stuck on a peer that has gone. So it goes on
/// to its own deadline, and a new one starts beside it.
const SLOW_DIAL: Duration = Duration::from_secs(1);

pub(crate) enum Parsed<R> {
    /// A reply, and its length.
    Whole(R, usize),
    Partial,
    Garbled,
}

/// Why a connection could not be made, or has to be replaced.
#[derive(Debug, thiserror::Error)]
pub(in crate::store) enum Fault {
    #[error("{0}")]
    Unreachable(String),
    /// It broke. The node may be fine.
    #[error("{0}")]
    Broken(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("its reply is not in the expected protocol; check the address and the TLS settings")]
    Garbled,
    #[error("it has a new address")]
    Moved,
    /// A command went unanswered, so the node is down.
    #[error("no reply within {0:?}")]
    Stalled(Duration),
    /// The node turns us away. Another may have taken over its name.
    #[error("{0}")]
    Refused(String),
}

impl Fault {
    pub fn is_hang_up(&self) -> bool {
        matches!(self, Self::Closed | Self::Broken(_))
    }
}

pub(in crate::store) struct Wire {
    stream: Stream,
    /// Commands to send. They leave while replies are awaited.
    pub out: Vec<u8>,
    written: usize,
    received: BytesMut,
    reply_timeout: Duration,
    has_long_replies: bool,
    /// Since when the next reply has been awaited.
    waiting_since: Option<Instant>,
    /// Never later than the deadline, and only moved once it rings.
    timer: Pin<Box<Sleep>>,
    /// The shortest `exchange` so far.
    pub(super) round_trip: Option<Duration>,
}

impl Wire {
    pub async fn dial(
        address: &Address,
        dialler: &Dialler,
        reply_timeout: Duration,
    ) -> Result<Self, Fault> {
        let mut dials = FuturesUnordered::new();
        let dialled = loop {
            dials.push(dialler.dial(address));
            if let Ok(Some(dialled)) = timeout(SLOW_DIAL, dials.next()).await {
                break dialled;
            }
        };
        Ok(Self {
            stream: dialled.map_err(|error| Fault::Unreachable(error.to_string()))?,
            out: Vec::new(),
            written: 0,
            received: BytesMut::new(),
            reply_timeout,
            has_long_replies: false,
            waiting_since: None,
            timer: Box::pin(sleep(reply_timeout)),
            round_trip: None,
        })
    }

    /// From now on a reply may take any time, as long as its bytes keep coming.
    pub fn expect_long_replies(&mut self) {
        self.has_long_replies = true;
    }

    /// Sends `out` on a connection with nothing else in flight, and reads `count` replies.
    pub async fn exchange<R>(
        &mut self,
        count: usize,
        parse: impl Fn(&[u8]) -> Parsed<R>,
    ) -> Result<Vec<R>, Fault> {
        let started = Instant::now();
        let mut replies = Vec::new();
        self.receive(Some(count), parse, &mut replies).await?;
        let took = started.elapsed();
        self.round_trip = Some(self.round_trip.map_or(took, |known| known.min(took)));
        Ok(replies)
    }

    /// Sends `out`, and reads until `replies` holds `count`. With none awaited, it resolves when
    /// the connection closes or speaks out of turn. Cancelling it loses nothing.
    pub(super) async fn receive<R>(
        &mut self,
        count: Option<usize>,
        parse: impl Fn(&[u8]) -> Parsed<R>,
        replies: &mut Vec<R>,
    ) -> Result<(), Fault> {
        poll_fn(|cx| {
            let Some(count) = count else {
                if self.received.is_empty() {
                    ready!(self.poll_read(cx))?;
                }
                return Poll::Ready(Err(Fault::Garbled));
            };
            // Reading goes on beside writing: a proxy stops reading once its replies back up.
            // And a server that hangs up may have said why.
            let sent = self.poll_send(cx);
            match (self.poll_replies(cx, count, &parse, replies), sent) {
                (Poll::Ready(result), _) => Poll::Ready(result),
                (Poll::Pending, Poll::Ready(Err(error))) => Poll::Ready(Err(error.into())),
                (Poll::Pending, _) => self.poll_stalled(cx).map(Err),
            }
        })
        .await
    }

    fn poll_replies<R>(
        &mut self,
        cx: &mut Context<'_>,
        count: usize,
        parse: impl Fn(&[u8]) -> Parsed<R>,
        replies: &mut Vec<R>,
    ) -> Poll<Result<(), Fault>> {
        while replies.len() < count {
            match parse(&self.received) {
                Parsed::Whole(reply, length) => {
                    replies.push(reply);
                    self.received.advance(length);
                    self.waiting_since = None;
                }
                Parsed::Partial if self.has_long_replies => ready!(self.poll_long_reply(cx))?,
                Parsed::Partial if self.received.len() <= LONGEST_REPLY => {
                    ready!(self.poll_read(cx))?;
                }
                _ => return Poll::Ready(Err(Fault::Garbled)),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Reads all that has come, as the reply is parsed from its start each time.
    #[cold]
    fn poll_long_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        ready!(self.poll_read(cx))?;
        self.waiting_since = None;
        while self.received.len() <= LONGEST_LONG_REPLY {
            // An error comes again with the next read, after what has come is parsed.
            if !matches!(self.poll_read(cx), Poll::Ready(Ok(()))) {
                return Poll::Ready(Ok(()));
            }
        }
        Poll::Ready(Err(Fault::Garbled))
    }

    fn poll_stalled(&mut self, cx: &mut Context<'_>) -> Poll<Fault> {
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + self.reply_timeout;
        loop {
            ready!(self.timer.as_mut().poll(cx));
            if self.timer.deadline() >= deadline {
                return Poll::Ready(Fault::Stalled(self.reply_timeout));
            }
            self.timer.as_mut().reset(deadline);
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.out.len() {
            let rest = &self.out[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
            // A buffer that is refilled before it empties must not grow for ever.
            if self.written > KEPT_BUFFER.max(self.out.len() / 2) {
                self.out.drain(..self.written);
                self.written = 0;
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.written = 0;
        self.out.clear();
        self.out.shrink_to(KEPT_BUFFER);
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        self.received.reserve(READ_CHUNK);
        match ready!(pin!(self.stream.read_buf(&mut self.received)).poll(cx))? {
            0 => Poll::Ready(Err(Fault::Closed)),
            _ => Poll::Ready(Ok(())),
        }
    }
}
