//! Holds each algorithm to its promise, against brute-force models on a fake clock.

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

/// 2026-01-01T00:00:00Z.
pub(crate) const START: Micros = 1_767_225_600 * SECOND;

pub(crate) fn limit(algorithm: Algorithm, requests: u64, unit: Unit) -> Limit {
    Limit {
        algorithm,
        charging: algorithm.default_charging(),
        ..Limit::fixed(requests, unit)
    }
}

fn always(limit: Limit) -> Limit {
    Limit {
        charging: Charging::Always,
        ..limit
    }
}

/// Any algorithm under either charging, with a window of 1 to 3 `unit`s.
pub(crate) fn any_limit(
    unit: Unit,
    sizes: impl Strategy<Value = u64> + Clone,
) -> impl Strategy<Value = Limit> {
    let algorithm = prop_oneof![
        Just(Algorithm::FixedWindow),
        Just(Algorithm::SlidingLog),
        (1..14u32).prop_map(|slices| Algorithm::SlidingWindow { slices }),
        sizes.clone().prop_map(|burst| Algorithm::Gcra { burst }),
    ];
    let charging = prop_oneof![Just(Charging::Always), Just(Charging::Admitted)];
    (algorithm, sizes, 1..4u32, charging).prop_map(
        move |(algorithm, requests, multiplier, charging)| Limit {
            multiplier,
            charging,
            ..limit(algorithm, requests, unit)
        },
    )
}

/// Pauses and addends, with many hits in the same instant and on round times.
fn traffic() -> impl Strategy<Value = Vec<(Micros, u64)>> {
    let pause = prop_oneof![3 => Just(0), 3 => 0..200_000u64, 2 => (0..8u64).prop_map(|n| n * 50_000), 1 => 0..3 * SECOND];
    prop::collection::vec((pause, prop_oneof![4 => Just(1u64), 1 => 0..9u64]), 1..120)
}

#[derive(Clone)]
struct Client {
    policy: Policy,
    counter: Counter,
    now: Micros,
}

impl Client {
    fn new(limits: impl IntoIterator<Item = Limit>) -> Self {
        let policy = Policy {
            plain: false,
            ..Policy::new(limits, None)
        };
        Self {
            policy,
            counter: Counter::default(),
            now: START,
        }
    }

    fn send(&mut self, pause: Micros, op: Op) -> (bool, Reading) {
        self.now += pause;
        let tally = self.counter.apply(&self.policy, op, self.now, false);
        (!self.policy.refuses(&tally, op), tally[0])
    }

    fn admits(&mut self, pause: Micros, addend: u64) -> bool {
        self.send(pause, Op::Hit(addend)).0
    }

    fn used(&mut self) -> u64 {
        self.send(0, Op::LOOK).1.used
    }
}

fn sum_since(history: &[(Micros, u64)], first: Micros) -> u64 {
    history
        .iter()
        .filter(|(time, _)| *time >= first)
        .map(|(_, hits)| hits)
        .sum()
}

/// Checks every verdict against `model`, which sees the hits counted so far, the time and the addend.
fn agrees(
    limit: &Limit,
    traffic: &[(Micros, u64)],
    model: impl Fn(&[(Micros, u64)], Micros, u64) -> bool,
) {
    let mut client = Client::new([limit.clone()]);
    let mut counted = Vec::new();
    for &(pause, addend) in traffic {
        let admitted = client.admits(pause, addend);
        assert_eq!(
            admitted,
            model(&counted, client.now, addend),
            "{limit} at {}",
            client.now - START
        );
        if admitted || limit.charging == Charging::Always {
            counted.push((client.now, addend));
        }
        assert!(client.counter.log_entries() as u64 <= limit.requests + 1);
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_fixed_window_counts_from_its_start(size in 0..12u64, traffic in traffic(), every_hit: bool) {
        let charging = if every_hit { Charging::Always } else { Charging::Admitted };
        let limit = Limit { multiplier: 2, charging, ..Limit::fixed(size, Unit::Second) };
        agrees(&limit, &traffic, |counted, now, addend| sum_since(counted, now - now % (2 * SECOND)) + addend <= size);
    }

    #[test]
    fn a_log_admits_exactly_what_the_last_window_has_room_for(size in 0..12u64, traffic in traffic()) {
        let log = limit(Algorithm::SlidingLog, size, Unit::Second);
        for limit in [always(log.clone()), log] {
            agrees(&limit, &traffic, |counted, now, addend| sum_since(counted, now - SECOND + 1) + addend <= size);
        }
    }

    #[test]
    fn a_sliding_window_weights_its_oldest_slice(size in 0..12u64, slices in 1..14u32, traffic in traffic()) {
        let window = limit(Algorithm::SlidingWindow { slices }, size, Unit::Second);
        let slices = u64::from(slices);
        for limit in [always(window.clone()), window] {
            agrees(&limit, &traffic, |counted, now, addend| {
                let weight = |time: Micros| match (now * slices / SECOND - time * slices / SECOND).cmp(&slices) {
                    std::cmp::Ordering::Less => SECOND,
                    std::cmp::Ordering::Equal => SECOND - now * slices % SECOND,
                    std::cmp::Ordering::Greater => 0,
                };
                counted.iter().map(|&(time, hits)| weight(time) * hits).sum::<u64>() + addend * SECOND <= size * SECOND
            });
        }
    }

    #[test]
    fn no_window_less_a_slice_admits_more_than_the_limit(size in 1..12u64, slices in 2..14u32, traffic in traffic()) {
        let mut client = Client::new([limit(Algorithm::SlidingWindow { slices }, size, Unit::Second)]);
        let span = SECOND - SECOND.div_ceil(slices.into());
        let mut admitted = Vec::new();
        for (pause, addend) in traffic {
            if client.admits(pause, addend) {
                admitted.push((client.now, addend));
                prop_assert!(sum_since(&admitted, client.now - span) <= size);
            }
        }
    }

    #[test]
    fn gcra_matches_the_textbook_form(rate in 1..12u64, burst in 1..20u64, traffic in traffic()) {
        let gcra = limit(Algorithm::Gcra { burst }, rate, Unit::Second);
        for limit in [always(gcra.clone()), gcra] {
            // Times are multiplied by the rate, so that one hit costs exactly a second.
            agrees(&limit, &traffic, |counted, now, addend| {
                let arrival = counted.iter().fold(0, |arrival: u64, &(time, hits)| {
                    (arrival.max(time * rate) + hits * SECOND).min(time * rate + (burst + rate) * SECOND)
                });
                arrival.max(now * rate) + addend * SECOND <= now * rate + burst * SECOND
            });
        }
    }

    #[test]
    fn every_wait_is_exact(limit in any_limit(Unit::Second, 1..12u64), traffic in traffic()) {
        let mut client = Client::new([limit.clone()]);
        for (pause, addend) in traffic {
            let (admitted, Reading { wait, .. }) = client.send(pause, Op::Hit(addend));
            let used_after = |pause| client.clone().send(pause, Op::LOOK).1.used;
            if limit.algorithm == Algorithm::FixedWindow {
                prop_assert_eq!(wait, limit.window() - client.now % limit.window());
            } else if admitted {
                prop_assert_eq!(used_after(wait), 0);
                prop_assert!(wait == 0 || used_after(wait - 1) > 0);
            } else if addend > limit.capacity() {
                prop_assert_eq!(wait, limit.window());
            } else {
                prop_assert!(client.clone().admits(wait, addend) && !client.clone().admits(wait - 1, addend));
            }
        }
    }

    #[test]
    fn a_clock_that_steps_back_keeps_counts_and_lets_them_age(limit in any_limit(Unit::Minute, 1..12u64)) {
        let mut client = Client::new([limit.clone()]);
        prop_assert!(client.admits(0, limit.capacity()));
        client.now -= 3_600 * SECOND;
        let (admitted, Reading { wait, .. }) = client.send(0, Op::Hit(1));
        prop_assert!(!admitted && wait <= 2 * limit.window());
        prop_assert!(client.admits(wait, 1));
    }

    #[test]
    fn counts_saturate(limit in any_limit(Unit::Hour, prop_oneof![Just(5), Just(Limit::MAX_REQUESTS)])) {
        let mut client = Client::new([always(limit)]);
        for _ in 0..3 {
            prop_assert!(!client.admits(0, CEILING));
        }
        prop_assert!(!client.admits(0, 1));
    }
}

#[test]
fn gcra_spends_its_burst_and_then_waits_one_interval() {
    let mut client = Client::new([limit(Algorithm::Gcra { burst: 10 }, 10, Unit::Second)]);
    for (addend, left) in [(1, 9), (2, 7), (7, 0)] {
        assert!(client.admits(0, addend));
        assert_eq!(10 - client.used(), left);
    }
    assert_eq!(
        client.send(0, Op::Hit(1)),
        (
            false,
            Reading {
                used: 10,
                wait: 100_000
            }
        )
    );
}

#[test]
fn a_refund_takes_the_newest_hits() {
    for algorithm in [
        Algorithm::SlidingLog,
        Algorithm::SlidingWindow { slices: 12 },
    ] {
        let mut client = Client::new([limit(algorithm, 10, Unit::Minute)]);
        assert!(client.admits(0, 4) && client.admits(30 * SECOND, 4));
        assert_eq!(client.send(0, Op::Refund(5)).1.used, 3);
        assert_eq!(
            client.send(35 * SECOND, Op::LOOK).1.used,
            0,
            "what is left is the oldest"
        );
    }
}

#[test]
fn editing_a_size_keeps_the_count() {
    let shapes = |size| {
        [
            Algorithm::FixedWindow,
            Algorithm::SlidingLog,
            Algorithm::SlidingWindow { slices: 12 },
            Algorithm::Gcra { burst: size },
        ]
    };
    for (before, after) in shapes(10).into_iter().zip(shapes(100)) {
        let mut client = Client::new([limit(before, 10, Unit::Hour)]);
        assert!(client.admits(0, 7));
        client.policy = client.policy.with_limits([limit(after, 100, Unit::Hour)]);
        assert_eq!(
            client.send(60 * SECOND, Op::LOOK).1.used,
            7,
            "{}",
            after.name()
        );
    }
}

#[test]
fn a_hit_that_one_limit_refuses_counts_only_under_always() {
    let limits = [
        limit(Algorithm::SlidingLog, 1, Unit::Hour),
        limit(Algorithm::SlidingLog, 9, Unit::Day),
        Limit::fixed(9, Unit::Day),
    ];
    let mut client = Client::new(limits);
    assert!(client.admits(0, 1) && !client.admits(0, 1));
    let tally = client.counter.apply(&client.policy, Op::LOOK, START, false);
    assert_eq!(
        tally.iter().map(|reading| reading.used).collect::<Vec<_>>(),
        [1, 1, 2]
    );
}

#[test]
fn calendar_months_follow_utc() {
    let day = 86_400 * SECOND;
    let february = Window::containing(START + 40 * day, &Limit::fixed(1, Unit::Month), true);
    assert_eq!(
        february,
        Window {
            start: START + 31 * day,
            end: START + 59 * day
        }
    );
    let quarter = Window::containing(
        START + 40 * day,
        &Limit {
            multiplier: 3,
            ..Limit::fixed(1, Unit::Month)
        },
        true,
    );
    assert_eq!(
        quarter,
        Window {
            start: START,
            end: START + 90 * day
        }
    );
}
