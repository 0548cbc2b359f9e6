//! What a caller asks.

use crate::model::{Descriptor, Error, Override};

/// The largest request, as protobuf or as JSON.
pub(crate) const MAX_REQUEST_BYTES: usize = 4 << 20;
pub(crate) const MAX_DESCRIPTORS: usize = 10_000;
pub(crate) const MAX_ENTRIES_PER_DESCRIPTOR: usize = 1_024;
pub(crate) const MAX_ENTRIES_PER_REQUEST: usize = 200_000;
/// For the domain, and for each key and value. Envoy's own default for all of a request's headers is 60 KiB.
pub(crate) const MAX_TEXT_BYTES: usize = 128 << 10;

/// Descriptors to be decided together, under one domain's rules.
///
/// ```
/// use headgate::{Descriptor, Request};
///
/// let user = Descriptor::new([("user", "alice")]);
/// let tokens = Descriptor::new([("model", "large")]).hits(500);
/// let request = Request::new("chat", [user, tokens]);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub(crate) domain: String,
    pub(crate) descriptors: Vec<Descriptor>,
    /// For descriptors without their own. Zero means one.
    pub(crate) hits: u32,
}

impl Request {
    /// A request that is refused if any of its descriptors is over its limit.
    pub fn new(
        domain: impl Into<String>,
        descriptors: impl IntoIterator<Item = Descriptor>,
    ) -> Self {
        Self {
            domain: domain.into(),
            descriptors: descriptors.into_iter().collect(),
            hits: 0,
        }
    }

    /// Gives every descriptor the same one.
    pub(crate) fn with_override(mut self, limit: Option<Override>) -> Self {
        self.descriptors.iter_mut().for_each(|it| it.limit = limit);
        self
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.domain.is_empty() {
            return Err(Error::BadRequest(
                "rate limit domain must not be empty".into(),
            ));
        }
        if self.descriptors.is_empty() {
            return Err(Error::BadRequest(
                "rate limit descriptor list must not be empty".into(),
            ));
        }
        check_length(&self.domain, || "the domain".into())?;
        let mut size_check = SizeCheck::default();
        for (index, descriptor) in self.descriptors.iter().enumerate() {
            size_check.count_descriptor(descriptor.entries.len())?;
            for (position, entry) in descriptor.entries.iter().enumerate() {
                check_length(&entry.key, || {
                    format!("descriptors[{index}].entries[{position}].key")
                })?;
                check_length(&entry.value, || {
                    format!("descriptors[{index}].entries[{position}].value")
                })?;
            }
            if let Some(Override {
                unit: Some(unit),
                multiplier: Some(multiplier),
                ..
            }) = descriptor.limit
            {
                unit.check_multiplier(multiplier.into()).map_err(|cause| {
                    Error::BadRequest(format!("descriptors[{index}].limit: {cause}"))
                })?;
            }
        }
        Ok(())
    }
}

fn check_length(text: &str, place: impl Fn() -> String) -> Result<(), Error> {
    match text.len() {
        0..=MAX_TEXT_BYTES => Ok(()),
        length => Err(Error::BadRequest(format!(
            "{} is {length} bytes long; the length limit is {MAX_TEXT_BYTES} bytes",
            place()
        ))),
    }
}

/// Counts a request's parts against their limits. Decoders use it too, to stop before they allocate.
#[derive(Default)]
pub(crate) struct SizeCheck {
    descriptors: usize,
    entries: usize,
}

impl SizeCheck {
    pub fn count_descriptor(&mut self, entries: usize) -> Result<(), Error> {
        self.descriptors += 1;
        self.entries += entries;
        let excess = if self.descriptors > MAX_DESCRIPTORS {
            format!("the request has more than the limit of {MAX_DESCRIPTORS} descriptors")
        } else if entries > MAX_ENTRIES_PER_DESCRIPTOR {
            format!(
                "descriptors[{}] has more than the limit of {MAX_ENTRIES_PER_DESCRIPTOR} entries",
                self.descriptors - 1
            )
        } else if self.entries > MAX_ENTRIES_PER_REQUEST {
            format!(
                "the request has more than the limit of {MAX_ENTRIES_PER_REQUEST} entries in all"
            )
        } else {
            return Ok(());
        };
        Err(Error::BadRequest(excess))
    }
}
