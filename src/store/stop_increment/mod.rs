//! Holds back a refused request's charges on the keys that did not refuse it.
//!
//! Requests queue up, and those that share keys form a group. Each group reads its keys once, plays its
//! requests in order against those counts, and then sends the charges. A charge that is held back comes out as a look.

mod groups;

use std::sync::Arc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::sync::{mpsc, oneshot};

use super::{Charge, Settling, Store, StoreError, refuses_request};
use crate::algorithm::{Op, Policy, Reading, Tally};

const QUEUE_LENGTH: usize = 65_536;
/// Requests taken from the queue that wait for a key. Each pass looks at them all.
const MOST_WAITING: usize = 4_096;

type Waiting = (Vec<Charge>, oneshot::Sender<Vec<Charge>>);

pub(crate) struct StopIncrement {
    inner: Arc<dyn Store>,
    queue: mpsc::Sender<Waiting>,
}

impl StopIncrement {
    pub fn start(inner: Arc<dyn Store>) -> Self {
        let (queue, requests) = mpsc::channel(QUEUE_LENGTH);
        tokio::spawn(run(inner.clone(), requests));
        Self { inner, queue }
    }
}

impl Store for StopIncrement {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(async move {
            // These are decided in this process, and must not wait behind a batch that is not.
            if charges.iter().all(|charge| charge.policy.sync_interval.is_some()) {
                let mut counts = read(&*self.inner, charges.iter()).await;
                let foreseen = play(charges, &mut counts);
                self.inner.settle(charges).await;
                return keep_refusals(charges, foreseen);
            }
            let (reply, settled) = oneshot::channel();
            if self.queue.try_send((charges.to_vec(), reply)).is_err() {
                let full = StoreError::not_counted("the queue for stop increment is full");
                return charges.iter_mut().for_each(|charge| charge.outcome = Some(Err(full.clone())));
            }
            charges.iter_mut().zip(settled.await.unwrap_or_default()).for_each(|(charge, settled)| *charge = settled);
        })
    }
}

fn keys((charges, _): &Waiting) -> Vec<Bytes> {
    charges.iter().map(|charge| charge.key.clone()).collect()
}

async fn run(inner: Arc<dyn Store>, mut queue: mpsc::Receiver<Waiting>) {
    let (mut waiting, mut busy, mut running) = (Vec::new(), HashSet::default(), FuturesUnordered::new());
    loop {
        let room = MOST_WAITING.saturating_sub(waiting.len());
        let mut ended: Option<Vec<Bytes>> = tokio::select! {
            count = queue.recv_many(&mut waiting, room), if room > 0 => match count {
                0 => return,
                _ => None,
            },
            Some(keys) = running.next() => Some(keys),
        };
        // Groups that shared a pipeline end together, and one pass over the waiting must serve them all.
        while let Some(keys) = ended.take().or_else(|| running.next().now_or_never().flatten()) {
            keys.iter().for_each(|key| _ = busy.remove(key));
        }
        waiting.retain(|(_, caller): &Waiting| !caller.is_closed());
        for group in groups::take_ready(&mut waiting, &busy, keys) {
            let (held, inner): (Vec<_>, _) = (group.iter().flat_map(keys).collect(), &*inner);
            busy.extend(held.iter().cloned());
            running.push(settle_group(inner, group).map(|()| held));
        }
    }
}

async fn settle_group(inner: &dyn Store, mut group: Vec<Waiting>) {
    // A lone descriptor is charged whatever its count.
    let mut counts = Counts::default();
    if group.iter().any(|(charges, _)| charges.len() > 1) {
        counts = read(inner, group.iter().flat_map(|(charges, _)| charges)).await;
    }
    group.retain(|(_, caller)| !caller.is_closed());
    let foreseen: Vec<_> = group.iter_mut().map(|(charges, _)| play(charges, &mut counts)).collect();

    let mut all: Vec<_> = group.iter().flat_map(|(charges, _)| charges).cloned().collect();
    inner.settle(&mut all).await;
    let mut settled = all.into_iter();
    for ((charges, caller), foreseen) in group.into_iter().zip(foreseen) {
        let mut charges: Vec<_> = settled.by_ref().take(charges.len()).collect();
        keep_refusals(&mut charges, foreseen);
        _ = caller.send(charges);
    }
}

/// One key can hold the counts of several policies, as when an override has another window.
#[derive(PartialEq, Eq, Hash)]
struct CountId(Bytes, Option<Arc<Policy>>);

impl CountId {
    fn of(charge: &Charge) -> Self {
        Self(charge.key.clone(), (!charge.policy.plain).then(|| charge.policy.clone()))
    }
}

type Counts = HashMap<CountId, Tally>;

async fn read<'a>(inner: &dyn Store, charges: impl Iterator<Item = &'a Charge>) -> Counts {
    let mut looks: Vec<_> = charges
        .map(|charge| (CountId::of(charge), charge))
        .collect::<HashMap<_, _>>()
        .values()
        .map(|charge| charge.with_op(Op::LOOK))
        .collect();
    inner.settle(&mut looks).await;
    looks.iter().filter_map(|look| Some((CountId::of(look), look.tally()?.clone()))).collect()
}

/// Turns the charges to hold back into looks, and moves the counts. If it held any back, it returns
/// the tallies that were the reason.
fn play(charges: &mut [Charge], counts: &mut Counts) -> Vec<Option<Tally>> {
    // Each descriptor is tested alone against the count before the request, as in the reference.
    let refusing = |charge: &Charge| {
        counts.get(&CountId::of(charge)).filter(|tally| charge.policy.refuses(tally, charge.op)).cloned()
    };
    let mut foreseen: Vec<_> = charges.iter().map(refusing).collect();
    if !refuses_request(charges.iter().zip(&foreseen).map(|(charge, over)| (charge.role, over.is_some()))) {
        foreseen.clear();
    }
    for (charge, over) in charges.iter_mut().zip(&foreseen) {
        if over.is_none() && matches!(charge.op, Op::Hit(_)) {
            charge.op = Op::LOOK;
        }
    }
    for charge in charges {
        let Some(tally) = counts.get_mut(&CountId::of(charge)) else { continue };
        let refund = if let Op::Refund(amount) = charge.op { amount } else { 0 };
        *tally = charge
            .policy
            .used_after(tally, charge.op)
            .zip(&*tally)
            .map(|(used, old)| Reading { used: used.saturating_sub(refund), ..*old })
            .collect();
    }
    foreseen
}

/// Room may have opened since the read. The request must stay refused, as its other keys were not charged.
fn keep_refusals(charges: &mut [Charge], foreseen: Vec<Option<Tally>>) {
    for (charge, tally) in charges.iter_mut().zip(foreseen) {
        if let Some(tally) = tally.filter(|_| !charge.is_over()) {
            charge.outcome = Some(Ok(tally));
        }
    }
}
