//! What this replica has charged to the keys that are being read.
//!
//! A node runs commands in order, so a read sees every charge sent before it. The ledger adds those sent since.

use std::{collections::hash_map::Entry, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use crate::{
    algorithm::{CEILING, Op, Policy, Tally},
    store::Charge,
};

/// One key can hold the counts of several policies, as when `replaces` drops one of a rule's limits.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct CountId(Bytes, Option<Arc<Policy>>);

impl CountId {
    pub fn of(charge: &Charge) -> Self {
        Self(
            charge.key.clone(),
            (!charge.policy.plain).then(|| charge.policy.clone()),
        )
    }
}

/// For each limit, the hits less the refunds since the account was opened.
type Moved = SmallVec<[i128; 1]>;

struct Account {
    readers: usize,
    moved: Moved,
}

/// Where an account stood when a read was sent.
pub(super) struct Mark {
    pub id: CountId,
    moved: Moved,
}

/// It holds only the keys of calls in flight.
#[derive(Default)]
pub(super) struct Ledger(HashMap<CountId, Account>);

impl Ledger {
    pub fn begin_read(&mut self, charge: &Charge) -> Mark {
        let id = CountId::of(charge);
        let account = self.0.entry(id.clone()).or_insert_with(|| Account {
            readers: 0,
            moved: smallvec![0; charge.policy.limits.len()],
        });
        account.readers += 1;
        Mark {
            id,
            moved: account.moved.clone(),
        }
    }

    /// Brings what was read up to date.
    pub fn end_read(&mut self, mark: &Mark, read: Option<&mut Tally>) {
        let Entry::Occupied(mut account) = self.0.entry(mark.id.clone()) else {
            return;
        };
        for (reading, (now, then)) in read
            .into_iter()
            .flatten()
            .zip(account.get().moved.iter().zip(&mark.moved))
        {
            reading.used = (i128::from(reading.used) + now - then).clamp(0, CEILING.into()) as u64;
        }
        account.get_mut().readers -= 1;
        if account.get().readers == 0 {
            account.remove();
        }
    }

    /// Moves `count`, and its account, by a charge that is about to be sent.
    pub fn record(&mut self, id: &CountId, charge: &Charge, count: &mut Tally) {
        let refund = if let Op::Refund(amount) = charge.op {
            amount
        } else {
            0
        };
        let after: SmallVec<[u64; 1]> = charge
            .policy
            .used_after(count, charge.op)
            .map(|used| used.saturating_sub(refund))
            .collect();
        let mut moved = self
            .0
            .get_mut(id)
            .into_iter()
            .flat_map(|account| &mut account.moved);
        for (reading, used) in count.iter_mut().zip(after) {
            moved
                .next()
                .into_iter()
                .for_each(|moved| *moved += i128::from(used) - i128::from(reading.used));
            reading.used = used;
        }
    }

    /// Records a charge whose count has not been read. It cannot, if a reader needs an effect that depends on the count.
    pub fn record_unread(&mut self, charge: &Charge) -> bool {
        match (self.0.get_mut(&CountId::of(charge)), charge.op) {
            (None, _) => true,
            (Some(account), Op::Hit(addend)) if charge.policy.simple_count().is_some() => {
                account
                    .moved
                    .iter_mut()
                    .for_each(|moved| *moved += i128::from(addend));
                true
            }
            (Some(_), _) => false,
        }
    }
}
