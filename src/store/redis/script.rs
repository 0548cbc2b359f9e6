//! The Lua scripts, and the commands that call them.

use std::sync::LazyLock;

use super::resp::Commands;
use crate::{
    algorithm::{Algorithm, Charging, Op, Reading, SECOND, Tally},
    store::Charge,
    unit::Unit,
};

const COUNT: &str = include_str!("count.lua");
const REDIS_CLOCK: &str = "local clock = redis.call('TIME'); clock = clock[1] * 1e6 + clock[2]";

pub(super) struct Script {
    source: String,
    digest: String,
}

pub(super) static COUNTING: LazyLock<Script> = LazyLock::new(|| Script::with_clock(REDIS_CLOCK));

impl Script {
    pub fn with_clock(clock: &str) -> Self {
        let source = format!("{clock}\n{COUNT}");
        Self {
            digest: sha1_smol::Sha1::from(&source).digest().to_string(),
            source,
        }
    }

    /// `with_source` sends the whole text, which also loads it. Proxies do not pass SCRIPT LOAD on.
    pub fn call(&self, commands: &mut Commands, charge: &Charge, with_source: bool) {
        let (name, script) = if with_source {
            ("EVAL", &self.source)
        } else {
            ("EVALSHA", &self.digest)
        };
        let refund = if let Op::Refund(amount) = charge.op {
            amount
        } else {
            0
        };
        commands.start(name, 5 + 6 * charge.policy.limits.len());
        commands
            .bytes(script.as_bytes())
            .number(1)
            .bytes(&charge.key)
            .number(charge.op.addend())
            .number(refund);
        for limit in &charge.policy.limits {
            let (kind, size) = match limit.algorithm {
                Algorithm::FixedWindow => (b"f", 0),
                Algorithm::SlidingLog => (b"l", 0),
                Algorithm::SlidingWindow { slices } => (b"w", slices.into()),
                Algorithm::Gcra { burst } => (b"g", burst),
            };
            let months = if charge.calendar_months && limit.unit == Unit::Month {
                limit.multiplier
            } else {
                0
            };
            commands
                .bytes(kind)
                .number(limit.window() / SECOND)
                .number(limit.requests)
                .number(size);
            commands
                .number((limit.charging == Charging::Always).into())
                .number(months.into());
        }
    }
}

/// The counting script's reply, if it has a reading for each limit.
pub(super) fn tally(numbers: &[i64], charge: &Charge) -> Option<Tally> {
    let (pairs, []) = numbers.as_chunks() else {
        return None;
    };
    let reading = |&[used, wait]: &[i64; 2]| {
        Some(Reading {
            used: used.try_into().ok()?,
            wait: wait.try_into().ok()?,
        })
    };
    pairs
        .iter()
        .map(reading)
        .collect::<Option<Tally>>()
        .filter(|tally| tally.len() == charge.policy.limits.len())
}

#[cfg(test)]
mod tests {
    use std::{io::Write, sync::Arc};

    use proptest::prelude::*;

    use super::*;
    use crate::{
        algorithm::{
            CEILING, Counter, Limit, Policy,
            tests::{START, any_limit},
        },
        testing::{Server, seeded},
    };

    /// Takes the time from a last argument, which the script then never sees.
    const FAKE_CLOCK: &str = "local clock = tonumber(table.remove(ARGV))";

    fn run_in_lua(connection: &mut redis::Connection, script: &Script, charge: &Charge) -> Tally {
        let mut out = Vec::new();
        script.call(&mut Commands::new(&mut out), charge, true);
        let redis::Value::Array(parts) = redis::parse_redis_value(&out).unwrap() else {
            panic!("not a command")
        };
        let mut command = redis::Cmd::new();
        for part in parts {
            command.arg(redis::from_redis_value::<Vec<u8>>(part).unwrap().as_slice());
        }
        tally(
            &command
                .arg(charge.now)
                .query::<Vec<i64>>(connection)
                .unwrap(),
            charge,
        )
        .unwrap()
    }

    fn policies(unit: Unit, sizes: BoxedStrategy<u64>) -> impl Strategy<Value = Policy> {
        prop::collection::vec(any_limit(unit, sizes), 1..4).prop_map(|mut limits| {
            limits.sort_by_key(|limit| (limit.algorithm.name(), limit.window()));
            limits.dedup_by_key(|limit| (limit.algorithm.name(), limit.window()));
            Policy {
                plain: false,
                ..Policy::new(limits, None)
            }
        })
    }

    #[test]
    fn lua_and_rust_give_the_same_readings() {
        let server = Server::redis();
        let connection = std::cell::RefCell::new(server.client());
        let script = Script::with_clock(FAKE_CLOCK);
        let small = || (1..12u64).boxed();
        let large = || prop_oneof![1..12u64, 1..CEILING, Just(Limit::MAX_REQUESTS)].boxed();
        for (unit, sizes) in [
            (Unit::Second, small()),
            (Unit::Minute, small()),
            (Unit::Month, small()),
            (Unit::Year, large()),
        ] {
            let window = unit.seconds() * SECOND;
            let pause = prop_oneof![
                Just(0),
                0..window / 5,
                (0..5u64).prop_map(move |n| n * window / 4)
            ];
            let op = prop_oneof![
                4 => Just(Op::Hit(1)),
                2 => sizes.clone().prop_map(Op::Hit),
                1 => sizes.clone().prop_map(Op::Refund),
                1 => prop_oneof![Just(Op::LOOK), Just(Op::Hit(CEILING))],
            ];
            let steps = prop::collection::vec((pause, op), 1..40);
            proptest!(seeded(60), |(policy in policies(unit, sizes), steps in steps, calendar_months: bool)| {
                let connection = &mut *connection.borrow_mut();
                redis::cmd("FLUSHALL").exec(connection).unwrap();
                let mut charge = Charge { calendar_months, ..Charge::new("key".into(), Arc::new(policy), Op::LOOK, START) };
                let mut counter = Counter::default();
                for (pause, op) in steps {
                    (charge.now, charge.op) = (charge.now + pause, op);
                    charge.apply_to(&mut counter);
                    prop_assert_eq!(Some(&run_in_lua(connection, &script, &charge)), charge.tally());
                    // Expiry runs on the real clock, which must not end the key under the fake one.
                    redis::cmd("PEXPIRE").arg("key").arg(600_000).exec(connection).unwrap();
                }
            });
        }
    }

    #[test]
    fn lua_and_rust_agree_when_sizes_change_and_the_clock_steps_back() {
        let server = Server::redis();
        let connection = std::cell::RefCell::new(server.client());
        let script = Script::with_clock(FAKE_CLOCK);
        let steps = prop::collection::vec((0..20 * SECOND, 1..20u64), 1..20);
        proptest!(seeded(60), |(policy in policies(Unit::Day, (1..12u64).boxed()), steps in steps)| {
            let connection = &mut *connection.borrow_mut();
            redis::cmd("FLUSHALL").exec(connection).unwrap();
            let mut counter = Counter::default();
            for (offset, requests) in steps {
                let policy = policy.with_limits(policy.limits.iter().map(|limit| Limit { requests, ..limit.clone() }));
                let mut charge = Charge::new("key".into(), Arc::new(policy), Op::Hit(1), START + offset);
                charge.apply_to(&mut counter);
                prop_assert_eq!(Some(&run_in_lua(connection, &script, &charge)), charge.tally());
            }
        });
    }

    /// What is stored outlives a release, so a change here needs a migration.
    #[test]
    fn the_stored_format_is_pinned() {
        let server = Server::redis();
        let mut connection = server.client();
        let algorithms = [
            Algorithm::FixedWindow,
            Algorithm::SlidingLog,
            Algorithm::SlidingWindow { slices: 2 },
            Algorithm::Gcra { burst: 9 },
        ];
        let policy = Policy::new(
            algorithms.map(|algorithm| Limit {
                algorithm,
                ..Limit::fixed(5, Unit::Minute)
            }),
            None,
        );
        run_in_lua(
            &mut connection,
            &Script::with_clock(FAKE_CLOCK),
            &Charge::new("key".into(), Arc::new(policy), Op::Hit(3), START),
        );
        let fields: std::collections::BTreeMap<String, Vec<u8>> = redis::cmd("HGETALL")
            .arg("key")
            .query(&mut connection)
            .unwrap();
        let mut stored = Vec::new();
        for (field, value) in fields {
            writeln!(stored, "{field} {}", crate::hex::encode(&value)).unwrap();
        }
        assert_eq!(
            String::from_utf8(stored).unwrap(),
            include_str!("stored-format.txt")
        );
    }
}
