//! All that one line of a log asks of the limiter, and the bytes that it waits in until its turn.

use prost::encoding::{decode_varint, encode_varint};

use crate::model::{Descriptor, Entry, Micros, Override, Request, Unit};

#[derive(Debug, Default, PartialEq)]
pub(super) struct Exchange {
    /// Those before the response. A refusal that is enforced ends them.
    pub calls: Vec<Call>,
    /// The calls after the response, if the request is served.
    pub ends: Vec<Request>,
    /// The time until then.
    pub duration: Micros,
}

#[derive(Debug, PartialEq)]
pub(super) struct Call {
    pub request: Request,
    /// Whether Envoy heeds its verdict.
    pub is_enforced: bool,
    /// The calls after the 429, if this one is refused.
    pub ends_if_refused: Vec<Request>,
}

impl Exchange {
    pub fn write(&self, out: &mut Vec<u8>) {
        let out = &mut Writer(out);
        out.list(&self.calls, |out, call| {
            out.request(&call.request);
            out.number(call.is_enforced);
            out.list(&call.ends_if_refused, Writer::request);
        });
        out.list(&self.ends, Writer::request);
        out.number(self.duration);
    }

    /// `None` for bytes that `write` has not written.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader(bytes);
        let calls = reader.list(|reader| {
            Some(Call {
                request: reader.request()?,
                is_enforced: reader.flag()?,
                ends_if_refused: reader.list(Reader::request)?,
            })
        })?;
        Some(Self {
            calls,
            ends: reader.list(Reader::request)?,
            duration: reader.number()?,
        })
    }
}

struct Writer<'o>(&'o mut Vec<u8>);

impl Writer<'_> {
    fn number(&mut self, number: impl Into<u64>) {
        encode_varint(number.into(), self.0);
    }

    fn optional(&mut self, number: Option<impl Into<u64>>) {
        self.number(number.is_some());
        if let Some(number) = number {
            self.number(number);
        }
    }

    fn text(&mut self, text: &str) {
        self.number(text.len() as u64);
        self.0.extend_from_slice(text.as_bytes());
    }

    fn list<T>(&mut self, items: &[T], write: impl Fn(&mut Self, &T)) {
        self.number(items.len() as u64);
        items.iter().for_each(|item| write(self, item));
    }

    fn request(&mut self, request: &Request) {
        self.text(&request.domain);
        self.list(&request.descriptors, Self::descriptor);
        self.number(request.hits);
    }

    fn descriptor(&mut self, descriptor: &Descriptor) {
        self.list(&descriptor.entries, |out, entry| {
            out.text(&entry.key);
            out.text(&entry.value);
        });
        self.list(descriptor.limit.as_slice(), |out, limit| {
            out.number(limit.requests);
            out.optional(limit.unit.map(|unit| unit as u64));
            out.optional(limit.multiplier);
        });
        self.optional(descriptor.hits);
        self.number(descriptor.refund);
    }
}

struct Reader<'b>(&'b [u8]);

impl Reader<'_> {
    fn number(&mut self) -> Option<u64> {
        decode_varint(&mut self.0).ok()
    }

    fn flag(&mut self) -> Option<bool> {
        Some(self.number()? != 0)
    }

    fn optional(&mut self) -> Option<Option<u64>> {
        match self.flag()? {
            true => self.number().map(Some),
            false => Some(None),
        }
    }

    fn text(&mut self) -> Option<String> {
        let length = self.number()? as usize;
        Some(str::from_utf8(self.0.split_off(..length)?).ok()?.to_owned())
    }

    fn list<T>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let length = self.number()? as usize;
        let mut items = Vec::with_capacity(length.min(self.0.len()));
        for _ in 0..length {
            items.push(read(self)?);
        }
        Some(items)
    }

    fn request(&mut self) -> Option<Request> {
        Some(Request {
            domain: self.text()?,
            descriptors: self.list(Self::descriptor)?,
            hits: self.number()? as u32,
        })
    }

    fn descriptor(&mut self) -> Option<Descriptor> {
        let entries = self.list(|reader| {
            Some(Entry {
                key: reader.text()?,
                value: reader.text()?,
            })
        })?;
        Some(Descriptor {
            entries,
            limit: self.list(Self::limit)?.pop(),
            hits: self.optional()?,
            refund: self.flag()?,
            ..Descriptor::default()
        })
    }

    fn limit(&mut self) -> Option<Override> {
        let unit_of = |number| Unit::ALL.into_iter().find(|unit| *unit as u64 == number);
        Some(Override {
            requests: self.number()? as u32,
            unit: self.optional()?.and_then(unit_of),
            multiplier: self.optional()?.map(|it| it as u32),
        })
    }
}
