//! One operation on one key: every limit is read, and then every limit is charged.

use smallvec::{SmallVec, smallvec};

use super::{
    Algorithm, Limit, Meter, Op, Policy, Reading, Ruling, Tally, Time, add, leases::Outlook,
    meters::Meters,
};
use crate::model::Micros;

/// What an operation read, and how much longer its limits need the key.
pub(super) struct Applied {
    pub tally: Tally,
    pub life: Micros,
}

pub(super) struct Step<'a> {
    pub meters: &'a mut Meters,
    pub policy: &'a Policy,
    pub op: Op,
    pub time: Time,
}

impl Step<'_> {
    pub fn run(mut self) -> Applied {
        let policy = self.policy;
        let expired = self.end_leases();
        let mut tally: Tally = policy.limits.iter().map(|limit| self.read(limit)).collect();
        if let Some(first) = tally.first_mut() {
            first.expired = expired;
        }

        let added: SmallVec<[u64; 4]> = policy.added(&tally, self.op).collect();
        let fits = !policy.refuses(&tally, self.op);
        let is_barred = policy.is_barred(&tally);
        if let (Op::Take { lease, hits, call }, Some(leasing), true) =
            (self.op, &policy.leasing, fits)
        {
            let expires = self.time.now + leasing.time;
            self.meters.leases().take(lease, hits, call, expires);
        }

        let mut life = 0;
        for ((limit, reading), added) in policy.limits.iter().zip(&mut tally).zip(added) {
            if !is_barred && self.op.starts_blocks() && limit.refuses(reading, self.op) {
                self.start_block(limit);
            }
            life = life.max(self.charge(limit, reading, added, fits));
        }
        if policy.leasing.is_some() {
            life = life.max(self.meters.leases().life(self.time.now));
        }
        Applied { tally, life }
    }

    /// Returns how many leases have expired.
    fn end_leases(&mut self) -> u32 {
        if self.policy.leasing.is_none() {
            return 0;
        }
        let leases = self.meters.leases();
        let expired = leases.advance(self.time.now);
        match self.op {
            Op::Release(lease) => leases.release(lease, self.time.now),
            Op::Undo { lease, call } => leases.undo(lease, call),
            _ => {}
        }
        expired
    }

    fn read(&mut self, limit: &Limit) -> Reading {
        let mut reading = Reading::default();
        let meter = self.meters.meter(limit);
        meter.advance(limit, self.time);
        if let Op::Refund(amount) = self.op {
            meter.refund(amount);
        }
        reading.used = meter.used(limit, self.time);

        if let Some(lengths) = &limit.blocks {
            let block = self.meters.block(limit);
            block.advance(lengths, self.time.now);
            if block.left(self.time.now) > 0 {
                reading.ruling = Ruling::Barred;
            }
        }
        if self.policy.leasing.is_some() {
            let leases = self.meters.leases();
            reading.held = leases.held_of(limit);
            if let Op::Take { lease, .. } = self.op {
                if let Some(own) = leases.get(lease) {
                    reading.held -= own.share_of(limit);
                    reading.ruling = Ruling::AlreadyHeld;
                } else if leases.is_full() {
                    reading.ruling = Ruling::Barred;
                }
            }
            reading.used = add(reading.used, reading.held);
        }
        reading
    }

    fn start_block(&mut self, limit: &Limit) {
        if let Some(lengths) = &limit.blocks {
            self.meters.block(limit).start(lengths, self.time.now);
        }
    }

    /// Fills in the reading's waits, and returns how much longer the limit needs the key.
    fn charge(&mut self, limit: &Limit, reading: &mut Reading, added: u64, fits: bool) -> Micros {
        let (op, time) = (self.op, self.time);
        let is_take = matches!(op, Op::Take { .. });
        let meter = self.meters.meter(limit);
        // What a take adds is held by its lease.
        if added > 0 && !is_take {
            let age = if let Op::Late { age, .. } = op {
                age
            } else {
                0
            };
            meter.charge(limit, time, added, age);
        }
        let used = meter.used(limit, time);
        reading.reset = meter.wait(limit, time, 0);
        let mut life = if used > 0 { reading.reset } else { 0 };

        // The retry of an admitted take finds its own lease.
        let asked = limit.asked(op).filter(|_| !(is_take && fits));
        if let Some(asked) =
            asked.filter(|asked| add(used, reading.held) + asked > limit.capacity())
        {
            let outlook = match self.policy.leasing {
                Some(_) => self.meters.leases().outlook(limit, time.now),
                None => smallvec![(0, 0)],
            };
            reading.retry = retry(self.meters.meter(limit), limit, time, asked, &outlook);
        }
        if limit.algorithm == Algorithm::InFlight {
            reading.reset = self.meters.leases().until_last_expiry(time.now);
        }
        if is_take && !fits && self.meters.leases().is_full() {
            reading.retry = reading
                .retry
                .max(self.meters.leases().until_first_expiry(time.now));
        }
        if let Some(lengths) = &limit.blocks {
            let block = self.meters.block(limit);
            reading.block = block.left(time.now);
            life = life.max(block.life(lengths, time.now));
            if op.asked().is_some() && reading.ruling != Ruling::AlreadyHeld {
                reading.retry = reading.retry.max(reading.block);
            }
        }
        life
    }
}

/// The time until a limit has room for `asked`, as its hits age and its leases expire.
fn retry(meter: &dyn Meter, limit: &Limit, time: Time, asked: u64, outlook: &Outlook) -> Micros {
    let used = meter.used(limit, time);
    let waits = outlook.iter().filter_map(|&(after, held)| {
        let target = limit.capacity().checked_sub(asked + held)?;
        let for_hits = if used > target {
            meter.wait(limit, time, target)
        } else {
            0
        };
        Some(after.max(for_hits))
    });
    match waits.min() {
        Some(wait) => wait,
        // It is too large ever to pass.
        None if limit.is_fixed() => meter.wait(limit, time, 0),
        None => limit.window(),
    }
}
