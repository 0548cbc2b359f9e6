//! Holds back a refused request's charges on the keys that did not refuse it.
//!
//! A request tries each of its hits, and only then sends those that are to count.

use futures_util::FutureExt;
use smallvec::SmallVec;

use super::{
    Call, Count, Source,
    call::Slot,
    ledger::{Accounts, Ledger, Mark},
    refuses_request,
};
use crate::{
    algorithm::{Op, Tally},
    store::{Backend, Charge, Settling},
};

type Charges<'a> = SmallVec<[&'a Charge; 4]>;

pub(super) async fn settle(store: &dyn Backend, ledger: &Ledger, call: &Call) {
    if call.undecided().next().is_none() {
        return;
    }
    if let [only] = call.slots().as_slice() {
        let charges = [&only.charge];
        let charging = {
            let mut accounts = ledger.lock();
            enter_unread(&mut accounts, &only.charge).then(|| send(store, &charges))
        };
        if let Some(charging) = charging {
            return charging.await;
        }
    }

    // A rule with leases needs no trial. Its take is undone if the request is refused, and its
    // other charges are for work that has been done.
    let trials: Charges = call
        .undecided()
        .map(|slot| {
            if has_leases(slot) {
                &slot.charge
            } else {
                slot.trial()
            }
        })
        .collect();
    let mut reads = Reads {
        ledger,
        open: SmallVec::new(),
    };
    let reading = {
        let mut accounts = ledger.lock();
        for slot in call.undecided().filter(|slot| !has_leases(slot)) {
            reads.open.push((slot, accounts.begin_read(&slot.charge)));
        }
        send(store, &trials)
    };
    reading.await;

    let charges;
    let charging = {
        let mut accounts = ledger.lock();
        charges = reads.choose_charges(call, &mut accounts);
        reads.close(&mut accounts);
        send(store, &charges)
    };
    charging.await;
}

/// Queues the charges before it returns. The future waits for their answers.
fn send<'a>(store: &'a dyn Backend, charges: &'a [&'a Charge]) -> Settling<'a> {
    if !charges.is_empty() {
        let mut settling = store.settle(charges);
        if (&mut settling).now_or_never().is_none() {
            return settling;
        }
    }
    Box::pin(async {})
}

/// A lone descriptor has nothing to hold back. It needs a read only if another request is reading
/// its key, and its effect there depends on the count. Returns whether it can do without.
fn enter_unread(accounts: &mut Accounts, charge: &Charge) -> bool {
    if !accounts.is_being_read(charge) {
        return true;
    }
    let is_always_added = charge.policy.simple_count().is_some() && charge.op.asked().is_some();
    if is_always_added {
        accounts.enter(charge, &charge.counted(0));
    }
    is_always_added
}

/// A request's reads, which stay open in the ledger until this is closed or dropped.
struct Reads<'a> {
    ledger: &'a Ledger,
    open: SmallVec<[(&'a Slot, Mark); 4]>,
}

impl<'a> Reads<'a> {
    fn choose_charges(&self, call: &Call, accounts: &mut Accounts) -> Charges<'a> {
        // Each descriptor is tested alone against the count before the request, as in the reference.
        let read = |(slot, mark): &(&Slot, Mark)| accounts.up_to_date(slot.trial(), mark);
        let tallies: SmallVec<[Option<Tally>; 4]> = self.open.iter().map(read).collect();
        let by_reads = self.open.iter().zip(&tallies);
        let by_reads = by_reads.map(|((slot, _), tally)| (slot.role, is_over(slot, tally)));
        let decided = call
            .slots()
            .filter_map(|slot| Some((slot.role, slot.decided()?.is_over)));
        let leased = call
            .slots()
            .filter(|slot| has_leases(slot) && !slot.is_decided());
        let leased =
            leased.map(|slot| (slot.role, slot.outcome().is_ok_and(|count| count.is_over)));
        let is_refused = refuses_request(decided.chain(leased).chain(by_reads));
        let is_like_reference = is_refused && is_refused_by_cached_plain_counters(call);

        let mut charges = Charges::new();
        for ((slot, mark), tally) in self.open.iter().zip(tallies) {
            let charge = if is_refused && slot.charge.op.asked().is_some() {
                for_refused_request(slot, tally, is_like_reference)
            } else {
                Some(&slot.charge)
            };
            let Some(charge) = charge else { continue };
            // Read again, as an earlier descriptor of this request may have the same key.
            if let Some(tally) = accounts.up_to_date(slot.trial(), mark) {
                accounts.enter(charge, &tally);
            }
            charges.push(charge);
        }
        charges
    }

    fn close(&mut self, accounts: &mut Accounts) {
        for (slot, _) in self.open.drain(..) {
            accounts.end_read(&slot.charge);
        }
    }
}

impl Drop for Reads<'_> {
    fn drop(&mut self) {
        if !self.open.is_empty() {
            self.close(&mut self.ledger.lock());
        }
    }
}

fn has_leases(slot: &Slot) -> bool {
    slot.charge.policy.leasing.is_some()
}

fn is_over(slot: &Slot, tally: &Option<Tally>) -> bool {
    let Charge { policy, op, .. } = &slot.charge;
    tally
        .as_ref()
        .is_some_and(|tally| policy.refuses(tally, *op))
}

fn is_refused_by_cached_plain_counters(call: &Call) -> bool {
    let is_cached = |count: &Count| count.source == Source::Cache && count.policy.plain;
    let verdicts = call
        .slots()
        .map(|slot| (slot.role, slot.decided().is_some_and(is_cached)));
    refuses_request(verdicts)
}

/// What a hit of a refused request still has to send. If that is nothing, its slot is decided.
///
/// Once its cache refuses a request, the reference only peeks at the other keys.
fn for_refused_request(
    slot: &Slot,
    tally: Option<Tally>,
    is_like_reference: bool,
) -> Option<&Charge> {
    let (charge, trial) = (&slot.charge, slot.trial());
    let is_over = is_over(slot, &tally);
    let tally = tally?;
    let op = if is_like_reference && charge.policy.plain {
        Op::PEEK
    } else if !is_over {
        trial.op
    } else if charge.policy.notes_refusals() || trial.tally() != Some(&tally) {
        // If the ledger has moved the count, only the store knows the wait.
        return Some(slot.refusal());
    } else {
        Op::Refused(slot.asked())
    };
    slot.decide(Count::new(charge, op, tally, Source::Store));
    None
}
