//! The calls being decided or charged, up to `MAX_IN_FLIGHT`.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::model::{Descriptor, Request};

const DESCRIPTORS_PER_PLACE: usize = 64;
const BYTES_PER_PLACE: usize = 16 << 10;

pub(crate) struct InFlight {
    most: usize,
    calls: AtomicUsize,
    /// A large request takes further places, so that the cap bounds memory too.
    further: AtomicUsize,
}

/// Gives its places up when dropped.
pub(super) struct Admitted {
    among: Arc<InFlight>,
    further: usize,
}

impl InFlight {
    pub fn new(most: usize) -> Arc<Self> {
        Arc::new(Self {
            most,
            calls: 0.into(),
            further: 0.into(),
        })
    }

    pub(super) fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    /// One free place admits a request of any size.
    pub(super) fn admit(self: &Arc<Self>, request: &Request) -> Option<Admitted> {
        let bytes: usize = request.descriptors.iter().map(Descriptor::bytes).sum();
        let further =
            (request.descriptors.len() / DESCRIPTORS_PER_PLACE).max(bytes / BYTES_PER_PLACE);
        let calls_before = self.calls.fetch_add(1, Relaxed);
        let further_before = self.further.fetch_add(further, Relaxed);
        let admitted = Admitted {
            among: self.clone(),
            further,
        };
        (calls_before + further_before < self.most).then_some(admitted)
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.among.calls.fetch_sub(1, Relaxed);
        self.among.further.fetch_sub(self.further, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_request_takes_the_places_of_many_small_ones() {
        let request = |descriptors, length| {
            Request::new(
                "d",
                vec![Descriptor::new([("k", "v".repeat(length))]); descriptors],
            )
        };
        let in_flight = InFlight::new(5);
        for (request, fitting) in [
            (request(1, 1), 5),
            (request(64, 1), 3),
            (request(1, 100_000), 1),
        ] {
            let admitted: Vec<_> = (0..10).filter_map(|_| in_flight.admit(&request)).collect();
            assert_eq!((admitted.len(), in_flight.calls()), (fitting, fitting));
        }
    }
}
