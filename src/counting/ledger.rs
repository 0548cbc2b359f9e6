//! What this replica has charged to the keys that stop increment is reading.
//!
//! A store applies a key's charges in order, so a read sees every charge that was sent before it.
//! The ledger adds those sent since. So no request has to wait for another.

use std::collections::hash_map::Entry;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::{
    algorithm::{CEILING, Op, Shape, Tally},
    store::Charge,
};

/// Which count of a key a limit uses. All the limits on a plain key use the same one.
type Column = Option<Shape>;

fn columns(charge: &Charge) -> impl Iterator<Item = Column> {
    let limits = charge.policy.limits.iter();
    limits.map(|limit| (!charge.policy.plain).then(|| limit.shape()))
}

#[derive(Default)]
struct Account {
    readers: usize,
    /// The hits less the refunds since the account was opened.
    moved: SmallVec<[(Column, i128); 1]>,
}

impl Account {
    fn moved(&self, column: Column) -> i128 {
        let found = self.moved.iter().find(|(own, _)| *own == column);
        found.map_or(0, |(_, moved)| *moved)
    }

    fn add(&mut self, column: Column, amount: i128) {
        match self.moved.iter_mut().find(|(own, _)| *own == column) {
            Some((_, moved)) => *moved += amount,
            None => self.moved.push((column, amount)),
        }
    }
}

/// Where each of a charge's counts stood in its account when its read was sent.
pub(super) struct Mark(SmallVec<[i128; 1]>);

/// It holds only the keys of calls in flight.
#[derive(Default)]
pub(super) struct Accounts(HashMap<Bytes, Account>);

#[derive(Default)]
pub(super) struct Ledger(Mutex<Accounts>);

impl Ledger {
    /// Hold this while charges are queued, so that the store gets them in the ledger's order.
    pub fn lock(&self) -> MutexGuard<'_, Accounts> {
        self.0.lock()
    }
}

impl Accounts {
    pub fn is_being_read(&self, charge: &Charge) -> bool {
        self.0.contains_key(&charge.key)
    }

    pub fn begin_read(&mut self, charge: &Charge) -> Mark {
        let account = self.0.entry(charge.key.clone()).or_default();
        account.readers += 1;
        Mark(
            columns(charge)
                .map(|column| account.moved(column))
                .collect(),
        )
    }

    pub fn end_read(&mut self, charge: &Charge) {
        if let Entry::Occupied(mut account) = self.0.entry(charge.key.clone()) {
            account.get_mut().readers -= 1;
            if account.get().readers == 0 {
                account.remove();
            }
        }
    }

    /// What a read found, with all that has been sent since. `None` if the read failed.
    pub fn up_to_date(&self, read: &Charge, mark: &Mark) -> Option<Tally> {
        let mut tally = read.tally()?.clone();
        let account = self.0.get(&read.key)?;
        for ((reading, column), before) in tally.iter_mut().zip(columns(read)).zip(&mark.0) {
            let used = i128::from(reading.used) + account.moved(column) - before;
            reading.used = used.clamp(0, CEILING.into()) as u64;
        }
        Some(tally)
    }

    /// Enters a charge that is about to be sent, and that is expected to find `tally`.
    pub fn enter(&mut self, charge: &Charge, tally: &Tally) {
        let Some(account) = self.0.get_mut(&charge.key) else {
            return;
        };
        let added = charge.policy.added(tally, charge.op);
        for ((column, reading), added) in columns(charge).zip(tally).zip(added) {
            let refunded = match charge.op {
                Op::Refund(amount) => amount.min(reading.used),
                _ => 0,
            };
            account.add(column, i128::from(added) - i128::from(refunded));
        }
    }
}
