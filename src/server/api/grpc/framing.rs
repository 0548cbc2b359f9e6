//! gRPC's framing of a unary call, over an HTTP/2 stream.

use std::{
    borrow::Cow,
    future::poll_fn,
    io::Read,
    sync::LazyLock,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use h2::{RecvStream, SendStream, server::SendResponse};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    model::request::MAX_REQUEST_BYTES,
    server::api::{
        budget::{BODY_TIMEOUT, Budget},
        service::Failure,
    },
};

const ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");

/// Those of a reply. A copy costs less than to build them.
static HEADERS: LazyLock<HeaderMap> = LazyLock::new(|| only("content-type", "application/grpc"));
static TRAILERS: LazyLock<HeaderMap> = LazyLock::new(|| only("grpc-status", "0"));

/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;
/// What a waiting stream costs beside its data.
const STREAM_BYTES: usize = 2 << 10;
/// A longer reply counts against the budget until the client has read it.
const LONGEST_UNCOUNTED_REPLY: usize = 1 << 10;

fn only(name: &'static str, value: &'static str) -> HeaderMap {
    let header = (
        HeaderName::from_static(name),
        HeaderValue::from_static(value),
    );
    HeaderMap::from_iter([header])
}

/// A call has so few headers that a search costs less than to hash the name.
pub(super) fn timeout_of(headers: &HeaderMap) -> Option<Duration> {
    let (_, value) = headers
        .iter()
        .find(|(name, _)| name.as_str() == "grpc-timeout")?;
    parse_timeout(value)
}

/// Digits, and a letter for the unit.
fn parse_timeout(value: &HeaderValue) -> Option<Duration> {
    let (unit, digits) = value.as_bytes().split_last()?;
    let count = u64::from(str::from_utf8(digits).ok()?.parse::<u32>().ok()?);
    match unit {
        b'H' => Some(Duration::from_hours(count)),
        b'M' => Some(Duration::from_mins(count)),
        b'S' => Some(Duration::from_secs(count)),
        b'm' => Some(Duration::from_millis(count)),
        b'u' => Some(Duration::from_micros(count)),
        b'n' => Some(Duration::from_nanos(count)),
        _ => None,
    }
}

/// Whether `received` starts with a whole message.
fn is_whole(received: &[u8]) -> Result<bool, Failure> {
    let Some(([_, length @ ..], message)) = received.split_first_chunk::<PREFIX_BYTES>() else {
        return Ok(false);
    };
    match u32::from_be_bytes(*length) as usize {
        length if length > MAX_REQUEST_BYTES => Err(Failure::TooLarge),
        length if length < message.len() => {
            Err(Failure::malformed("a unary call has more than one message"))
        }
        length => Ok(length == message.len()),
    }
}

fn poll_chunk(body: &mut RecvStream, cx: &mut Context<'_>) -> Poll<Result<Bytes, Failure>> {
    body.poll_data(cx).map(|chunk| {
        let chunk = chunk
            .ok_or_else(|| Failure::malformed("the stream ended before its message did"))?
            .map_err(Failure::malformed)?;
        body.flow_control()
            .release_capacity(chunk.len())
            .map_err(Failure::malformed)?;
        Ok(chunk)
    })
}

/// The request's one message, with its prefix.
pub(super) async fn receive(
    body: &mut RecvStream,
    budget: &Budget,
    timeout: Option<Duration>,
) -> Result<Bytes, Failure> {
    // Nearly always it has arrived with the headers, in one frame.
    let first = match poll_chunk(body, &mut Context::from_waker(Waker::noop())) {
        Poll::Ready(chunk) => chunk?,
        Poll::Pending => Bytes::new(),
    };
    if is_whole(&first)? {
        return Ok(first);
    }
    let rest = async move {
        let mut held = budget.hold(STREAM_BYTES + first.len())?;
        let mut received = Vec::from(first);
        while !is_whole(&received)? {
            let chunk = poll_fn(|cx| poll_chunk(body, cx)).await?;
            held.grow(chunk.len())?;
            received.extend_from_slice(&chunk);
        }
        Ok(received.into())
    };
    let timeout = timeout.map_or(BODY_TIMEOUT, |timeout| timeout.min(BODY_TIMEOUT));
    Box::pin(tokio::time::timeout(timeout, rest))
        .await
        .unwrap_or(Err(Failure::Expired))
}

/// The message in what `receive` gave.
pub(super) fn unframe(framed: &[u8]) -> Result<Cow<'_, [u8]>, Failure> {
    let Some(([compressed, ..], message)) = framed.split_first_chunk::<PREFIX_BYTES>() else {
        return Err(Failure::malformed("it is empty"));
    };
    if *compressed == 0 {
        return Ok(message.into());
    }
    let mut inflated = Vec::new();
    let read = flate2::read::MultiGzDecoder::new(message)
        .take(MAX_REQUEST_BYTES as u64 + 1)
        .read_to_end(&mut inflated);
    match read.map_err(|_| Failure::Unsupported("the request is compressed, but not with gzip"))? {
        0..=MAX_REQUEST_BYTES => Ok(inflated.into()),
        _ => Err(Failure::TooLarge),
    }
}

/// `write` adds the message, which should take about `usual_length` bytes.
pub(super) fn frame(usual_length: usize, write: impl FnOnce(&mut Vec<u8>)) -> Bytes {
    let mut framed = Vec::with_capacity(PREFIX_BYTES + usual_length);
    framed.extend_from_slice(&[0; PREFIX_BYTES]);
    write(&mut framed);
    let length = (framed.len() - PREFIX_BYTES) as u32;
    framed[1..PREFIX_BYTES].copy_from_slice(&length.to_be_bytes());
    framed.into()
}

fn fail(mut respond: SendResponse<Bytes>, failure: &Failure) -> Result<(), h2::Error> {
    let (code, _) = failure.codes();
    let mut response = tonic::Status::new(code, failure.to_string()).into_http();
    if let Failure::Unsupported(_) = failure {
        let accepted = HeaderValue::from_static("gzip,identity");
        response.headers_mut().insert(ACCEPT_ENCODING, accepted);
    }
    respond.send_response(response, true)?;
    Ok(())
}

/// An error means that the client has gone.
pub(super) async fn reply(
    mut respond: SendResponse<Bytes>,
    outcome: Result<Bytes, Failure>,
    budget: &Budget,
) -> Result<(), h2::Error> {
    let framed = match outcome {
        Ok(framed) => framed,
        Err(failure) => return fail(respond, &failure),
    };
    let is_counted = framed.len() > LONGEST_UNCOUNTED_REPLY;
    let held = match is_counted.then(|| budget.hold(framed.len())).transpose() {
        Ok(held) => held,
        Err(failure) => return fail(respond, &failure),
    };
    let mut head = http::Response::new(());
    *head.headers_mut() = HEADERS.clone();
    let mut stream = respond.send_response(head, false)?;
    match held {
        None => stream.send_data(framed, false)?,
        Some(_) => Box::pin(send_as_it_is_read(&mut stream, framed)).await?,
    }
    stream.send_trailers(TRAILERS.clone())
}

pub(super) async fn send_as_it_is_read(
    stream: &mut SendStream<Bytes>,
    mut data: Bytes,
) -> Result<(), h2::Error> {
    let send = async {
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            let room = match stream.capacity() {
                0 => poll_fn(|cx| stream.poll_capacity(cx))
                    .await
                    .ok_or(h2::Reason::CANCEL)??,
                room => room,
            };
            stream.send_data(data.split_to(room.min(data.len())), false)?;
        }
        Ok(())
    };
    tokio::time::timeout(BODY_TIMEOUT, send)
        .await
        .unwrap_or_else(|_| Err(h2::Reason::CANCEL.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_take_every_unit_and_nothing_else() {
        let parse =
            |text| parse_timeout(&HeaderValue::from_static(text)).map(|timeout| timeout.as_nanos());
        assert_eq!(
            ["1H", "1M", "1S", "20m", "7u", "0n"].map(parse),
            [
                3_600_000_000_000,
                60_000_000_000,
                1_000_000_000,
                20_000_000,
                7_000,
                0
            ]
            .map(Some)
        );
        assert_eq!(
            ["", "m", "20", "-1S", "1s", "99999999999999999999H"].map(parse),
            [None; 6]
        );
    }

    #[test]
    fn a_message_is_whole_only_at_its_stated_length() {
        let framed = frame(0, |out| out.extend(b"text"));
        assert!((0..framed.len()).all(|length| !is_whole(&framed[..length]).unwrap()));
        assert!(is_whole(&framed).unwrap());
        assert!(is_whole(&[&framed[..], &[0]].concat()).is_err());
        assert!(matches!(
            is_whole(&[0, 0, 0x40, 0, 1]),
            Err(Failure::TooLarge)
        ));
    }

    #[test]
    fn a_compressed_message_may_not_inflate_past_the_limit() {
        let compressed = |length: usize| {
            let mut framed = vec![1, 0, 0, 0, 0];
            flate2::read::GzEncoder::new(&vec![0; length][..], flate2::Compression::fast())
                .read_to_end(&mut framed)
                .unwrap();
            framed
        };
        assert_eq!(unframe(&compressed(100)).unwrap().len(), 100);
        assert!(matches!(
            unframe(&compressed(MAX_REQUEST_BYTES + 1)),
            Err(Failure::TooLarge)
        ));
    }
}
