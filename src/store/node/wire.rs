//! A connection that writes a pipeline and reads its replies.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWrite},
    time::{Instant, Sleep},
};

use super::Fault;
use crate::stream::Stream;

const READ_CHUNK: usize = 16 << 10;
/// No reply that we ask for comes near this.
const LONGEST_REPLY: usize = 64 << 10;
/// An outsized pipeline must not pin its buffer for good.
const KEPT_BUFFER: usize = 1 << 20;

pub(crate) enum Parsed<R> {
    /// A reply, and its length.
    Whole(R, usize),
    Partial,
    Garbled,
}

pub(in crate::store) struct Wire {
    stream: Stream,
    /// The commands for the next exchange.
    pub out: Vec<u8>,
    received: BytesMut,
    patience: Duration,
    timer: Pin<Box<Sleep>>,
}

impl Wire {
    pub fn new(stream: Stream, patience: Duration) -> Self {
        Self {
            stream,
            out: Vec::new(),
            received: BytesMut::new(),
            patience,
            timer: Box::pin(tokio::time::sleep(patience)),
        }
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    /// Resolves when an idle connection closes, or speaks out of turn.
    pub async fn closed(&mut self) {
        if self.received.is_empty() {
            _ = self.stream.read(&mut [0]).await;
        }
    }

    /// Sends `out` and reads `count` replies. Those that came before a fault are left in `replies`.
    pub async fn exchange<R>(
        &mut self,
        count: usize,
        parse: impl Fn(&[u8]) -> Parsed<R>,
        replies: &mut Vec<R>,
    ) -> Result<(), Fault> {
        replies.clear();
        self.timer.as_mut().reset(Instant::now() + self.patience);
        let (mut written, mut answered) = (0, 0);
        // Reading goes on beside writing: a proxy stops reading once its replies back up.
        let result = poll_fn(|cx| {
            if let Poll::Ready(Err(error)) = self.poll_send(cx, &mut written) {
                return Poll::Ready(Err(Fault::Lost(error.to_string())));
            }
            while replies.len() < count {
                match parse(&self.received) {
                    Parsed::Whole(reply, length) => {
                        replies.push(reply);
                        self.received.advance(length);
                    }
                    Parsed::Partial if self.received.len() <= LONGEST_REPLY => match self.poll_receive(cx) {
                        Poll::Ready(received) => received?,
                        Poll::Pending => {
                            if std::mem::replace(&mut answered, replies.len()) < replies.len() {
                                self.timer.as_mut().reset(Instant::now() + self.patience);
                            }
                            return self
                                .timer
                                .as_mut()
                                .poll(cx)
                                .map(|()| Err(Fault::Stalled(format!("no reply within {:?}", self.patience))));
                        }
                    },
                    _ => {
                        return Poll::Ready(Err(Fault::Lost(
                            "its reply is not in the expected protocol; check the address and the TLS settings".into(),
                        )));
                    }
                }
            }
            Poll::Ready(Ok(()))
        })
        .await;
        self.out.clear();
        self.out.shrink_to(KEPT_BUFFER);
        result
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, written: &mut usize) -> Poll<io::Result<()>> {
        while let Some(rest) = self.out.get(*written..).filter(|rest| !rest.is_empty()) {
            match std::task::ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => *written += count,
            }
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        self.received.reserve(READ_CHUNK);
        pin!(self.stream.read_buf(&mut self.received))
            .poll(cx)
            .map(|read| match read {
                Ok(0) => Err(Fault::Lost("it closed the connection".into())),
                Ok(_) => Ok(()),
                Err(error) => Err(Fault::Lost(error.to_string())),
            })
    }
}
