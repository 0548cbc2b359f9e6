//! Holds back a refused request's charges on the keys that did not refuse it.
//!
//! A request reads its keys, and then sends its charges; one that is held back goes as a look. The reads
//! of one batch merge, and its requests are played in order against them. No request waits for another.

mod ledger;

use std::sync::Arc;

use foldhash::HashMap;
use futures_util::FutureExt;
use ledger::{CountId, Ledger, Mark};
use parking_lot::Mutex;

use super::{Charge, Settling, Store, refuses_request};
use crate::algorithm::{Op, Tally};

pub(crate) struct StopIncrement {
    inner: Arc<dyn Store>,
    /// Held while commands are queued, so that they reach a node in the ledger's order.
    ledger: Mutex<Ledger>,
}

/// A request whose charges stand as looks until its read ends.
struct Read<'a> {
    ledger: &'a Mutex<Ledger>,
    charges: &'a mut [Charge],
    /// Each charge's own operation, and its place in the ledger.
    asked: Vec<(Op, Mark)>,
}

impl Read<'_> {
    /// Puts the operations back, and returns the counts. A charge keeps its reading only if that refuses it.
    fn end(&mut self, ledger: &mut Ledger) -> HashMap<CountId, Tally> {
        let mut counts = HashMap::default();
        for (charge, (op, mark)) in self.charges.iter_mut().zip(self.asked.drain(..)) {
            let mut count = charge.outcome.take().and_then(Result::ok);
            ledger.end_read(&mark, count.as_mut());
            charge.op = op;
            charge.outcome = count
                .clone()
                .filter(|count| charge.policy.refuses(count, op))
                .map(Ok);
            counts.extend(count.map(|count| (mark.id, count)));
        }
        counts
    }
}

impl Drop for Read<'_> {
    /// The deadline has passed with a node still silent. What the others have refused stays refused.
    fn drop(&mut self) {
        if !self.asked.is_empty() {
            self.end(&mut self.ledger.lock());
        }
    }
}

impl StopIncrement {
    pub fn new(inner: Arc<dyn Store>) -> Self {
        Self {
            inner,
            ledger: Mutex::default(),
        }
    }

    /// Queues the charges before it returns. The future waits for their answers.
    fn send<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        let mut settling = self.inner.settle(charges);
        if (&mut settling).now_or_never().is_some() {
            Box::pin(async {})
        } else {
            settling
        }
    }

    async fn read_and_charge(&self, charges: &mut [Charge]) {
        let mut read = Read {
            ledger: &self.ledger,
            charges,
            asked: Vec::new(),
        };
        let looking = {
            let mut ledger = self.ledger.lock();
            for charge in &mut *read.charges {
                read.asked.push((
                    std::mem::replace(&mut charge.op, Op::LOOK),
                    ledger.begin_read(charge),
                ));
            }
            self.send(read.charges)
        };
        looking.await;

        let (refusals, charging) = {
            let mut ledger = self.ledger.lock();
            let mut counts = read.end(&mut ledger);
            let refusals = hold_back(read.charges);
            for charge in &*read.charges {
                let id = CountId::of(charge);
                counts
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|count| ledger.record(&id, charge, count));
            }
            (refusals, self.send(read.charges))
        };
        charging.await;

        // Room may have opened since the read. The request must stay refused, as its other keys were not charged.
        for (charge, refusal) in read.charges.iter_mut().zip(refusals) {
            if let Some(tally) = refusal.filter(|_| !charge.is_over()) {
                charge.outcome = Some(Ok(tally));
            }
        }
    }
}

/// If the readings refuse the request, turns its other hits into looks, and returns the readings that refuse.
///
/// Each descriptor is tested alone against the count before the request, as in the reference.
fn hold_back(charges: &mut [Charge]) -> Vec<Option<Tally>> {
    let is_refused = refuses_request(charges.iter().map(|charge| (charge.role, charge.is_over())));
    let refusal = |charge: &mut Charge| {
        let refusal = charge
            .outcome
            .take()
            .and_then(Result::ok)
            .filter(|_| is_refused);
        if is_refused && refusal.is_none() && matches!(charge.op, Op::Hit(_)) {
            charge.op = Op::LOOK;
        }
        refusal
    };
    charges.iter_mut().map(refusal).collect()
}

impl Store for StopIncrement {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        // An operator's looks and resets are no request.
        if charges.iter().any(|charge| charge.must_ask) {
            return self.inner.settle(charges);
        }
        // A lone descriptor is charged whatever its count.
        if let [only] = &*charges {
            let mut ledger = self.ledger.lock();
            if ledger.record_unread(only) {
                return self.send(charges);
            }
        }
        Box::pin(self.read_and_charge(charges))
    }
}
