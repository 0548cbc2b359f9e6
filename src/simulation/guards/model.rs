//! Leases and blocks as the manual describes them, in plain lists.

use crate::{
    model::{Micros, SECOND},
    simulation::{
        model::{Bound, Entry, Question},
        rules::{Charge, Kind, LimitSpec},
        scenario::Change,
        wall_clock::{Span, WallClock},
    },
};

const REMEMBER_RELEASE: Micros = 5 * SECOND;

#[derive(Clone, Copy, Debug)]
pub enum Ask {
    Hit(u64),
    Take { lease: u8, hits: u64 },
    Release(u8),
}

pub struct GuardedLimit {
    pub spec: LimitSpec,
    pub block_lengths: Vec<Micros>,
    pub hits: Vec<Entry>,
    /// The end of each block so far, and its place in its streak.
    pub blocks: Vec<(Micros, usize)>,
}

struct Lease {
    id: u8,
    hits: u64,
    expires: Micros,
}

pub struct Model {
    pub clock: WallClock,
    pub limits: Vec<GuardedLimit>,
    pub in_flight: Option<u64>,
    leases: Vec<Lease>,
    early_releases: Vec<(u8, Micros)>,
}

/// What the rule makes of a hit or a take.
pub struct Verdict {
    pub is_refused: bool,
    is_blocked: bool,
    lacks_room: Vec<bool>,
}

impl Model {
    pub fn new(clock: WallClock, limits: Vec<GuardedLimit>, in_flight: Option<u64>) -> Self {
        Self {
            clock,
            limits,
            in_flight,
            leases: Vec::new(),
            early_releases: Vec::new(),
        }
    }

    fn live(&self, now: Micros) -> impl Iterator<Item = &Lease> {
        self.leases.iter().filter(move |lease| lease.expires > now)
    }

    /// The places and the hits that leases hold.
    pub fn held(&self, now: Micros) -> (u64, u64) {
        let hits = self.live(now).map(|lease| lease.hits).sum();
        (self.live(now).count() as u64, hits)
    }

    /// `None` if it hangs on the part of a hit that the model does not follow, at GCRA's cap.
    pub fn verdict(&self, ask: Ask, now: Micros) -> Option<Verdict> {
        self.verdict_beside(self.held(now), ask, now)
    }

    pub fn verdict_once_released(&self, ask: Ask, now: Micros) -> Option<Verdict> {
        self.verdict_beside((0, 0), ask, now)
    }

    fn verdict_beside(&self, (places, held): (u64, u64), ask: Ask, now: Micros) -> Option<Verdict> {
        let (asked, wants_place) = match ask {
            Ask::Hit(hits) => (Some(hits), false),
            Ask::Take { lease, .. } if self.live(now).any(|it| it.id == lease) => (None, false),
            Ask::Take { hits, .. } => (Some(hits), true),
            Ask::Release(_) => (None, false),
        };
        let mut lacks_room = Vec::new();
        for limit in &self.limits {
            let lacks = |bound| {
                let used = self.used(limit, bound, now);
                asked.is_some_and(|asked| used + held + asked > limit.spec.capacity)
            };
            lacks_room.push(Some(lacks(Bound::Least)).filter(|it| *it == lacks(Bound::Most))?);
        }
        let mut blocks = self.limits.iter().flat_map(|limit| &limit.blocks);
        let is_blocked = asked.is_some() && blocks.any(|(until, _)| *until > now);
        let lacks_place = wants_place && self.in_flight.is_some_and(|most| places >= most);
        Some(Verdict {
            is_refused: is_blocked || lacks_place || lacks_room.contains(&true),
            is_blocked,
            lacks_room,
        })
    }

    fn used(&self, limit: &GuardedLimit, bound: Bound, now: Micros) -> u64 {
        let question = Question {
            bound,
            limit: limit.spec,
            sizes: &[limit.spec],
            plain: false,
            clock: &self.clock,
            other_edges: false,
            sees_folded_hits: false,
            when: Span::instant(now),
        };
        question.used(&limit.hits)
    }

    pub fn count(&mut self, hits: u64, verdict: &Verdict, is_true_cost: bool, now: Micros) {
        for limit in &mut self.limits {
            let counts_refusal = limit.spec.charge == Charge::Always && !verdict.is_blocked;
            let counts = !verdict.is_refused || counts_refusal || is_true_cost;
            let has_no_rate = limit.spec.kind == Kind::Gcra && limit.spec.requests == 0;
            if counts && !has_no_rate {
                limit.hits.push(Entry {
                    change: Change::Hit(hits),
                    when: Span::instant(now),
                    is_sure: true,
                    window: limit.spec.window,
                });
            }
        }
    }

    pub fn start_blocks(&mut self, verdict: &Verdict, now: Micros) {
        for (limit, lacks_room) in self.limits.iter_mut().zip(&verdict.lacks_room) {
            let Some(longest) = limit.block_lengths.last() else {
                continue;
            };
            if *lacks_room && !verdict.is_blocked {
                let place = match limit.blocks.last() {
                    Some((until, place)) if now < until + longest => place + 1,
                    _ => 0,
                };
                let length = limit.block_lengths.get(place).unwrap_or(longest);
                limit.blocks.push((now + length, place));
            }
        }
    }

    pub fn take(&mut self, id: u8, hits: u64, now: Micros, lease_time: Micros) {
        let mut releases = self.early_releases.iter();
        let is_released = releases.any(|(early, until)| *early == id && *until > now);
        if !is_released && self.live(now).all(|lease| lease.id != id) {
            let expires = now + lease_time;
            self.leases.push(Lease { id, hits, expires });
        }
    }

    pub fn release(&mut self, id: u8, now: Micros) {
        self.early_releases.retain(|(_, until)| *until > now);
        let is_known = self.live(now).any(|lease| lease.id == id)
            || self.early_releases.iter().any(|(early, _)| *early == id);
        if !is_known {
            self.early_releases.push((id, now + REMEMBER_RELEASE));
        }
        self.leases.retain(|lease| lease.id != id);
    }

    pub fn reset(&mut self) {
        self.leases.clear();
        self.early_releases.clear();
        for limit in &mut self.limits {
            limit.hits.clear();
            limit.blocks.clear();
        }
    }
}
