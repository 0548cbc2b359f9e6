//! Overwrites `:authority` in what a client sends, before `h2` reads it.
//!
//! Under Istio, Envoy sends its cluster's name there, `outbound|8081||…`, and `h2` refuses the `|`.
//! Nothing reads the field, so every value is blanked. No length changes, in the frames or in
//! HPACK's table, so both ends stay in step.

mod hpack;

use std::{
    io,
    ops::Range,
    pin::Pin,
    task::{Context, Poll, ready},
};

use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const PREFACE_BYTES: usize = 24;
const FRAME_HEAD_BYTES: usize = 9;
const PRIORITY_BYTES: usize = 5;
/// `h2` refuses longer headers, and is left to do so.
const LONGEST_BLOCK: usize = 128 << 10;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

struct Frame {
    kind: u8,
    flags: u8,
    payload: Range<usize>,
}

impl Frame {
    fn at(bytes: &[u8], start: usize) -> Option<Self> {
        let [a, b, c, kind, flags, ..] = *bytes.get(start..)?.first_chunk::<FRAME_HEAD_BYTES>()?;
        let start = start + FRAME_HEAD_BYTES;
        Some(Self {
            kind,
            flags,
            payload: start..start + u32::from_be_bytes([0, a, b, c]) as usize,
        })
    }

    /// The part of the payload that belongs to the header block.
    fn fragment(&self, bytes: &[u8]) -> Range<usize> {
        let has = |flag: u8| self.kind == HEADERS && self.flags & flag != 0;
        let padding = bytes[self.payload.clone()]
            .first()
            .filter(|_| has(PADDED))
            .map_or(0, |length| usize::from(*length));
        let prefix = usize::from(has(PADDED)) + PRIORITY_BYTES * usize::from(has(PRIORITY));
        let start = self.payload.end.min(self.payload.start + prefix);
        start..self.payload.end.saturating_sub(padding).max(start)
    }
}

/// Blanks the header block that starts at `start`, and returns its end. `None` until it is whole.
fn blank_block(bytes: &mut [u8], start: usize) -> Option<usize> {
    let mut fragments = SmallVec::<[Range<usize>; 1]>::new();
    let mut end = start;
    loop {
        let frame = Frame::at(bytes, end)?;
        if end > start && frame.kind != CONTINUATION {
            return Some(end);
        }
        end = Some(frame.payload.end).filter(|end| *end <= bytes.len())?;
        fragments.push(frame.fragment(bytes));
        if frame.flags & END_HEADERS != 0 {
            break;
        }
    }
    if let [only] = &fragments[..] {
        hpack::blank_authority(&mut bytes[only.clone()]);
    } else {
        let mut block: Vec<u8> = fragments
            .iter()
            .flat_map(|fragment| &bytes[fragment.clone()])
            .copied()
            .collect();
        hpack::blank_authority(&mut block);
        for (at, byte) in fragments.into_iter().flatten().zip(block) {
            bytes[at] = byte;
        }
    }
    Some(end)
}

pub(super) struct BlankAuthority<S> {
    stream: S,
    /// Read, but not yet handed on.
    held: Vec<u8>,
    /// How many of the bytes to come, from the start of `held`, need no more scanning.
    cleared: usize,
}

impl<S> BlankAuthority<S> {
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            held: Vec::new(),
            cleared: PREFACE_BYTES,
        }
    }

    fn scan(&mut self) {
        while let Some(frame) = Frame::at(&self.held, self.cleared) {
            let end = if frame.kind == HEADERS {
                blank_block(&mut self.held, self.cleared)
            } else {
                Some(frame.payload.end)
            };
            match end {
                Some(end) => self.cleared = end,
                None if self.held.len() - self.cleared > LONGEST_BLOCK => self.cleared = usize::MAX,
                None => return,
            }
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for BlankAuthority<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        while this.held.is_empty() || this.cleared == 0 {
            // The caller's buffer serves as scratch space, so an idle connection holds none.
            let before = out.filled().len();
            ready!(Pin::new(&mut this.stream).poll_read(cx, out))?;
            if out.filled().len() == before {
                return Poll::Ready(Ok(()));
            }
            this.held.extend_from_slice(&out.filled()[before..]);
            out.set_filled(before);
            this.scan();
        }
        let count = this.cleared.min(this.held.len()).min(out.remaining());
        out.put_slice(&this.held[..count]);
        this.held.drain(..count);
        this.cleared -= count;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for BlankAuthority<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::testing::{mutated, seeded};

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [
            &(payload.len() as u32).to_be_bytes()[1..],
            &[kind, flags, 0, 0, 0, 1],
            payload,
        ]
        .concat()
    }

    /// One call with padding and priority, whose `:authority` is split over two frames, and
    /// then a plain one.
    fn two_calls(authority: &[u8; 3]) -> Vec<u8> {
        let frames = [
            vec![b'P'; PREFACE_BYTES],
            frame(
                HEADERS,
                PADDED | PRIORITY,
                &[2, 0, 0, 0, 0, 9, 0x83, 0x41, 3, authority[0], b'|', b'|'],
            ),
            frame(CONTINUATION, END_HEADERS, &authority[1..]),
            frame(0, 0, b"\x41\x03a|b"),
            frame(
                HEADERS,
                END_HEADERS,
                &[b"\x01\x03", &authority[..], b"\x00\x01x\x01|"].concat(),
            ),
        ];
        frames.concat()
    }

    fn passed_through(sent: &[u8], cuts: &[prop::sample::Index]) -> Vec<u8> {
        let mut cuts: Vec<_> = cuts
            .iter()
            .map(|cut| cut.index(sent.len() + 1))
            .chain([0, sent.len()])
            .collect();
        cuts.sort_unstable();
        let mut stream: Box<dyn AsyncRead + Unpin> = Box::new(tokio::io::empty());
        for cut in cuts.windows(2) {
            stream = Box::new(stream.chain(io::Cursor::new(sent[cut[0]..cut[1]].to_vec())));
        }
        let mut received = Vec::new();
        BlankAuthority::new(stream)
            .read_to_end(&mut received)
            .now_or_never()
            .unwrap()
            .unwrap();
        received
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        proptest!(seeded(500), |(cuts: Vec<prop::sample::Index>)| {
            prop_assert_eq!(passed_through(&two_calls(b"x|y"), &cuts), two_calls(b"aaa"));
        });
    }

    #[test]
    fn fuzz_any_bytes_come_out_alike_whole_or_in_pieces() {
        let calls = two_calls(b"x|y");
        proptest!(seeded(3_000), |(sent in mutated(&[&calls]), cuts: Vec<prop::sample::Index>)| {
            let whole = passed_through(&sent, &[]);
            prop_assert!(whole.len() <= sent.len());
            prop_assert_eq!(passed_through(&sent, &cuts), whole);
        });
    }
}
