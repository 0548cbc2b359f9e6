//! One operation on one key: every limit is read, and then every limit is charged.

use super::{
    Answer, Charging, Commit, Limit, Op, Policy, Reading,
    meter::{Meter, Time},
    meters::Meters,
    op::add,
};
use crate::model::{Micros, SECOND};

/// The wait of a refusal that a release would lift. One may come at any moment.
const UNTIL_A_RELEASE: Micros = SECOND;

pub(super) struct Step<'a> {
    meters: &'a mut Meters,
    policy: &'a Policy,
    op: Op,
    commit: Commit,
    time: Time,
    /// A block is in force, or the key can hold no more leases.
    is_barred: bool,
    /// How much longer the limits need the key.
    life: Micros,
}

impl<'a> Step<'a> {
    pub fn new(
        meters: &'a mut Meters,
        policy: &'a Policy,
        op: Op,
        commit: Commit,
        clock: Micros,
    ) -> Self {
        Self {
            time: meters.tick(clock),
            meters,
            policy,
            op,
            commit,
            is_barred: false,
            life: 0,
        }
    }

    /// Returns how much longer the key is needed, too.
    pub fn run(mut self) -> (Answer, Micros) {
        let (policy, now) = (self.policy, self.time.now);
        let expired = self.end_leases();
        let mut answer: Answer = policy.limits.iter().map(|limit| self.read(limit)).collect();
        answer.at = now;
        answer.expired = expired;
        answer.is_dry_run = self.commit == Commit::DryRun;

        let fits = !answer.is_over();
        for (limit, reading) in policy.limits.iter().zip(&mut answer.readings) {
            reading.added = self.addend(limit, reading.used, fits);
            if reading.refuses && !self.is_barred && self.commit.starts_blocks() {
                self.start_block(limit);
            }
            self.charge(limit, reading, fits);
        }
        if let Some(leasing) = &policy.leasing {
            let takes = self.takes(fits);
            let leases = self.meters.leases();
            if let (Op::Take { lease, hits, call }, true) = (self.op, takes) {
                leases.take(lease, hits, call, now + leasing.time);
            }
            self.life = self.life.max(leases.life(now));
            let mut readings = policy.limits.iter().zip(&mut answer.readings);
            if let Some((_, places)) = readings.find(|(limit, _)| limit.is_in_flight()) {
                places.reset = leases.until_last_expiry(now);
            }
        }
        debug_assert!(!answer.is_dry_run || answer.added() == 0);
        (answer, self.life)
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
            Op::Undo { lease, call } => leases.undo(lease, call, self.time.now),
            _ => {}
        }
        expired
    }

    fn read(&mut self, limit: &Limit) -> Reading {
        let (op, time) = (self.op, self.time);
        let mut reading = Reading::default();
        if let Some(meter) = self.meters.meter(limit) {
            meter.advance(limit, time);
            match op {
                Op::Refund(amount) => meter.refund(amount),
                Op::GiveBack { hits, at } if time.now < at + limit.window() => {
                    meter.give_back(limit, time, hits, time.now.saturating_sub(at));
                }
                _ => {}
            }
            reading.used = meter.used(limit, time);
        }

        let mut is_barred = false;
        if let Some(lengths) = &limit.blocks {
            let block = self.meters.block(limit);
            block.advance(lengths, time.now);
            is_barred = op.asked().is_some() && block.left(time.now) > 0;
        }
        if self.policy.leasing.is_some() {
            let leases = self.meters.leases();
            let own = match op {
                Op::Take { lease, .. } => leases.share_of(limit, lease),
                _ => None,
            };
            reading.held = leases.held_of(limit) - own.unwrap_or(0);
            reading.used = add(reading.used, reading.held);
            // A take whose lease is held already is admitted.
            if own.is_some() {
                return reading;
            }
            is_barred |= op.is_take() && leases.is_full();
        }
        self.is_barred |= is_barred;
        reading.refuses = is_barred || limit.lacks_room(reading.used, op);
        reading
    }

    fn takes(&self, fits: bool) -> bool {
        fits && matches!(self.commit, Commit::Alone | Commit::Served)
    }

    /// What the operation adds to a limit. `fits` says whether every limit of the rule has room.
    fn addend(&self, limit: &Limit, used: u64, fits: bool) -> u64 {
        let counts = match (self.commit, limit.charging) {
            (Commit::DryRun, _) => false,
            // On a rule with leases, a hit is the cost of work that has been done.
            _ if self.policy.leasing.is_some() => true,
            (_, Charging::Always) => !self.is_barred,
            (Commit::Refused, _) | (Commit::Unserved, Charging::Served) => false,
            (_, Charging::Admitted | Charging::Served) => fits,
        };
        match self.op {
            Op::Take { .. } if self.takes(fits) => limit.asked(self.op).unwrap_or(0),
            _ if limit.is_in_flight() => 0,
            Op::Hit(hits) if counts => hits,
            Op::UpTo(hits) if counts => hits.min(limit.capacity().saturating_sub(used)),
            Op::Late { hits, .. } => hits,
            _ => 0,
        }
    }

    fn start_block(&mut self, limit: &Limit) {
        if let Some(lengths) = &limit.blocks {
            self.meters.block(limit).start(lengths, self.time.now);
        }
    }

    /// Counts what the reading says was added, and fills in its waits.
    fn charge(&mut self, limit: &Limit, reading: &mut Reading, fits: bool) {
        let (op, time) = (self.op, self.time);
        // The retry of a take that fits finds its own lease.
        let asked = limit.asked(op).filter(|_| !(op.is_take() && fits));
        let mut used = 0;
        if let Some(meter) = self.meters.meter(limit) {
            match op {
                _ if reading.added == 0 => {}
                // What a take adds is held by its lease.
                Op::Take { .. } => {}
                Op::Late { age, .. } => meter.charge(limit, time, reading.added, age),
                _ => meter.charge(limit, time, reading.added, 0),
            }
            used = meter.used(limit, time);
            reading.reset = meter.wait(limit, time, 0);
            reading.retry = asked.map_or(0, |asked| wait_for_hits(meter, limit, time, asked));
            if used > 0 {
                self.life = self.life.max(reading.reset);
            }
        }
        let Some(asked) = asked else {
            return self.read_block(limit, reading);
        };
        if self.policy.leasing.is_some() {
            let has_shares = reading.held > 0 || limit.is_in_flight();
            let lacks_room = add(used, reading.held) + asked > limit.capacity();
            if (has_shares && lacks_room) || (op.is_take() && self.meters.leases().is_full()) {
                reading.retry = reading.retry.max(UNTIL_A_RELEASE);
            }
        }
        self.read_block(limit, reading);
        reading.retry = reading.retry.max(reading.block);
    }

    fn read_block(&mut self, limit: &Limit, reading: &mut Reading) {
        if let Some(lengths) = &limit.blocks {
            let block = self.meters.block(limit);
            reading.block = block.left(self.time.now);
            self.life = self.life.max(block.life(lengths, self.time.now));
        }
    }
}

/// The time until a limit's hits have aged enough to leave room for `asked`.
fn wait_for_hits(meter: &dyn Meter, limit: &Limit, time: Time, asked: u64) -> Micros {
    match limit.capacity().checked_sub(asked) {
        Some(room) if meter.used(limit, time) <= room => 0,
        Some(room) => meter.wait(limit, time, room),
        // It is too large ever to pass.
        None if limit.is_fixed() => meter.wait(limit, time, 0),
        None => limit.window(),
    }
}
