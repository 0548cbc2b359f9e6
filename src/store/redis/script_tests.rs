//! The counting script on a real Redis: against the Rust, and beside the released script.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Write,
    sync::Arc,
};

use bytes::Bytes;
use proptest::prelude::*;
use redis::{Connection, cmd};

use super::{
    resp::Commands,
    script::{ScriptCall, ScriptReply},
    script_text::COUNTING,
};
use crate::{
    algorithm::{
        Algorithm, Answer, CEILING, Charging, Commit, Counter, Leasing, Limit, Op, Policy,
        tests::any_limit,
    },
    model::{Clock, LeaseId, Micros, SECOND, Unit},
    store::Charge,
    testing::{START, Server, scripted_key, seeded},
};

/// The script of version 1, which took its clock from a line before it.
const RELEASED: &str = concat!(
    "local clock = tonumber(table.remove(ARGV))\n",
    include_str!("released/count-v1.lua")
);
/// Notes each expiry in place of setting it, as the real clock would end keys under a fake one.
const NOTE_EXPIRIES: &str = "local real = redis
    local redis = { call = function(command, ...)
        if command == 'PEXPIRE' then return real.call('HSET', 'expiries', ...) end
        return real.call(command, ...)
    end }
";
const RELEASED_FORMAT: &str = include_str!("released/stored-v1.txt");

/// Runs the script at any time that a test chooses.
pub(crate) struct ScriptRunner {
    connection: Connection,
    digest: String,
    expiries: HashMap<Bytes, Micros>,
}

impl ScriptRunner {
    pub fn new(server: &Server) -> Self {
        let mut connection = server.client();
        let source = format!("{NOTE_EXPIRIES}{}", COUNTING.source);
        let loaded = cmd("SCRIPT").arg("LOAD").arg(source).query(&mut connection);
        Self {
            connection,
            digest: loaded.unwrap(),
            expiries: HashMap::new(),
        }
    }

    pub fn flush(&mut self) {
        cmd("FLUSHALL").exec(&mut self.connection).unwrap();
    }

    pub fn take_expiry(&mut self, key: &[u8]) -> Option<Micros> {
        self.expiries.remove(key)
    }

    /// All the charges in one call.
    pub fn run(&mut self, charges: &[&Charge], clock: Micros) -> Vec<Answer> {
        let answers = self.try_run(charges, clock).into_iter();
        answers.map(Result::unwrap).collect()
    }

    fn try_run(&mut self, charges: &[&Charge], clock: Micros) -> Vec<Result<Answer, String>> {
        let mut by_key = BTreeMap::<&Bytes, Vec<usize>>::new();
        for (index, charge) in charges.iter().enumerate() {
            by_key.entry(&charge.key.name).or_default().push(index);
        }
        let mut call = ScriptCall::default();
        for indexes in by_key.values() {
            let at_clock: Vec<_> = indexes
                .iter()
                .map(|index| at(charges[*index], clock))
                .collect();
            call.add_key(at_clock.iter());
        }
        let reply = self.send(&mut call);

        let mut reply = ScriptReply::new(&reply).unwrap();
        let mut answers = vec![Err(String::new()); charges.len()];
        for indexes in by_key.values() {
            let error = reply.key_error();
            for &index in indexes {
                answers[index] = match &error {
                    Some(error) => Err(error.clone()),
                    None => Ok(reply.answer(charges[index]).unwrap()),
                };
            }
        }
        answers
    }

    fn send(&mut self, call: &mut ScriptCall) -> Vec<u8> {
        let mut bytes = Vec::new();
        call.write(&mut Commands::new(&mut bytes), false, true);
        let parts = redis::parse_redis_value(&bytes).unwrap();
        let mut pipeline = redis::pipe();
        pipeline.cmd("EVALSHA").arg(&self.digest);
        for part in parts.into_sequence().unwrap().into_iter().skip(2) {
            pipeline.arg(redis::from_redis_value::<Vec<u8>>(part).unwrap());
        }
        pipeline.hgetall("expiries").del("expiries").ignore();

        let replies = pipeline.query(&mut self.connection);
        let (reply, expiries): (Vec<u8>, HashMap<String, u64>) = replies.unwrap();
        for (key, millis) in expiries {
            self.expiries.insert(key.into(), millis * 1_000);
        }
        reply
    }

    /// What each limit had in use, by the script of version 1.
    fn run_released(&mut self, charge: &Charge, clock: Micros) -> Vec<u64> {
        let refund = if let Op::Refund(amount) = charge.op {
            amount
        } else {
            0
        };
        let mut script = cmd("EVAL");
        script.arg(RELEASED).arg(1).arg(charge.key());
        script.arg(charge.op.addend(charge.commit)).arg(refund);
        for limit in &charge.policy.limits {
            let (kind, size) = match limit.algorithm {
                Algorithm::FixedWindow => ("f", 0),
                Algorithm::SlidingLog => ("l", 0),
                Algorithm::SlidingWindow { slices } => ("w", slices.into()),
                Algorithm::Gcra { burst } => ("g", burst),
                Algorithm::InFlight => unreachable!("version 1 has no leases"),
            };
            script
                .arg(kind)
                .arg(limit.window() / SECOND)
                .arg(limit.requests)
                .arg(size);
            script
                .arg(u8::from(limit.charging == Charging::Always))
                .arg(0);
        }
        let numbers: Vec<u64> = script.arg(clock).query(&mut self.connection).unwrap();
        cmd("PERSIST")
            .arg(charge.key())
            .exec(&mut self.connection)
            .unwrap();
        numbers.into_iter().step_by(2).collect()
    }

    fn used(&mut self, charge: &Charge, clock: Micros) -> Vec<u64> {
        let answers = self.run(&[charge], clock);
        answers[0]
            .readings
            .iter()
            .map(|reading| reading.used)
            .collect()
    }

    fn stored(&mut self, key: &str) -> String {
        let fields = cmd("HGETALL").arg(key).query(&mut self.connection);
        let fields: BTreeMap<String, Vec<u8>> = fields.unwrap();
        let mut text = String::new();
        for (field, value) in fields {
            writeln!(text, "{field} {}", crate::model::hex::encode(&value)).unwrap();
        }
        text
    }

    /// How many commands Redis has run since this was last called, those in scripts included.
    fn take_command_count(&mut self) -> u64 {
        let stats: redis::InfoDict = cmd("INFO")
            .arg("stats")
            .query(&mut self.connection)
            .unwrap();
        cmd("CONFIG")
            .arg("RESETSTAT")
            .exec(&mut self.connection)
            .unwrap();
        stats.get("total_commands_processed").unwrap()
    }
}

fn at(charge: &Charge, clock: Micros) -> Charge {
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_micros(clock);
    let mut charge = charge.clone();
    charge.clock = Clock::Other(Arc::new(move || time));
    charge
}

fn charge(key: &'static str, limits: impl IntoIterator<Item = Limit>, op: Op) -> Charge {
    let policy = Policy::new(limits, None);
    Charge::new(scripted_key(key), Arc::new(policy), op, START)
}

fn every_algorithm() -> [Limit; 4] {
    let algorithms = [
        Algorithm::FixedWindow,
        Algorithm::SlidingLog,
        Algorithm::SlidingWindow { slices: 2 },
        Algorithm::Gcra { burst: 9 },
    ];
    algorithms.map(|algorithm| Limit {
        algorithm,
        ..Limit::fixed(5, Unit::Minute)
    })
}

fn limits(unit: Unit, sizes: BoxedStrategy<u64>) -> impl Strategy<Value = Vec<Limit>> {
    prop::collection::vec(any_limit(unit, sizes), 1..4).prop_map(|mut limits| {
        limits.sort_by_key(|limit| (limit.algorithm.name(), limit.window()));
        limits.dedup_by_key(|limit| (limit.algorithm.name(), limit.window()));
        limits
    })
}

fn pauses(unit: Unit) -> impl Strategy<Value = Micros> {
    let window = unit.seconds() * SECOND;
    let quarters = (0..5u64).prop_map(move |quarters| quarters * window / 4);
    prop_oneof![3 => Just(0), 3 => 0..window / 20, 1 => quarters]
}

fn commits() -> impl Strategy<Value = Commit> {
    let others = [
        Commit::Trial,
        Commit::Refused,
        Commit::Unserved,
        Commit::Served,
    ];
    prop_oneof![2 => Just(Commit::Alone), 1 => prop::sample::select(others.to_vec())]
}

/// The simulation covers small limits. This adds calendars, long logs and counts near 2^53.
#[test]
fn lua_and_rust_give_the_same_readings() {
    let server = Server::redis();
    let runner = std::cell::RefCell::new(ScriptRunner::new(&server));
    let medium = || (1..60u64).boxed();
    let large = || prop_oneof![1..12u64, 1..CEILING, Just(Limit::MAX_REQUESTS)].boxed();
    for (unit, sizes) in [
        (Unit::Minute, medium()),
        (Unit::Month, medium()),
        (Unit::Year, large()),
    ] {
        let op = prop_oneof![
            12 => (1..4u64).prop_map(Op::Hit),
            2 => sizes.clone().prop_map(Op::Hit),
            1 => (sizes.clone(), 0..3 * unit.seconds()).prop_map(|(hits, at)| Op::GiveBack { hits, at: START + at * SECOND }),
            2 => sizes.clone().prop_map(Op::UpTo),
            1 => sizes.clone().prop_map(Op::Refund),
            1 => prop_oneof![Just(Op::PEEK), Just(Op::Hit(CEILING))],
        ];
        let steps = prop::collection::vec((pauses(unit), op, commits()), 1..80);
        proptest!(seeded(50), |(limits in limits(unit, sizes), steps in steps, calendar: bool)| {
            let runner = &mut *runner.borrow_mut();
            runner.flush();
            let mut counter = Counter::default();
            let mut now = START;
            let limits = Vec::from_iter(limits.into_iter().map(|it| it.with_calendar_months(calendar)));
            for (pause, op, commit) in steps {
                now += pause;
                let mut charge = charge("key", limits.clone(), op);
                charge.now = now;
                if op.asked().is_some() {
                    charge.commit = commit;
                }
                let expected = charge.apply_at(&mut counter, || now).readings;
                prop_assert_eq!(&runner.run(&[&charge], now)[0].readings, &expected);
            }
        });
    }
}

/// As during a rolling update, and after a rollback. Only refused hits that count are left out:
/// past a cap, version 1 forgets what this one keeps.
#[test]
fn the_released_script_and_this_one_share_a_count() {
    let server = Server::redis();
    let runner = std::cell::RefCell::new(ScriptRunner::new(&server));
    let op = prop_oneof![8 => (0..4u64).prop_map(Op::Hit), 1 => (1..9u64).prop_map(Op::Refund)];
    let steps = prop::collection::vec((pauses(Unit::Minute), op, prop::bool::weighted(0.3)), 1..80);
    proptest!(seeded(100), |(mut limits in limits(Unit::Minute, (1..60u64).boxed()), steps in steps)| {
        let runner = &mut *runner.borrow_mut();
        runner.flush();
        for limit in &mut limits {
            limit.charging = limit.algorithm.default_charging();
        }
        let mut counter = Counter::default();
        let mut now = START;
        for (pause, op, by_released) in steps {
            now += pause;
            let charge = charge("key", limits.clone(), op);
            let expected = charge.apply_at(&mut counter, || now).readings;
            let used = match by_released {
                true => runner.run_released(&charge, now),
                false => runner.used(&charge, now),
            };
            prop_assert_eq!(used, Vec::from_iter(expected.iter().map(|reading| reading.used)));
        }
    });
}

#[test]
fn the_released_script_still_refuses_a_client_that_has_overrun_under_this_one() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    for _ in 0..20 {
        runner.used(&charge("key", every_algorithm(), Op::Hit(2)), START);
    }
    let used = runner.run_released(&charge("key", every_algorithm(), Op::Hit(1)), START);
    // What version 1 would have stored: the log's newest entries, and GCRA's burst plus its rate.
    assert_eq!(used, [40, 6, 40, 14]);
    let used = runner.used(&charge("key", every_algorithm(), Op::PEEK), START);
    assert_eq!(used, [41, 41, 41, 14]);
}

#[test]
fn a_hash_of_version_1_opens_whole() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let hit = charge("key", every_algorithm(), Op::Hit(3));
    runner.run_released(&hit, START);
    assert_eq!(runner.stored("key"), RELEASED_FORMAT);
    assert_eq!(runner.used(&hit, START + SECOND), [3; 4]);
}

/// What is stored outlives a release, so a change here must leave the older forms readable.
#[test]
fn the_stored_format_is_pinned() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    runner.used(&charge("key", every_algorithm(), Op::Hit(3)), START);
    runner.used(&charge("key", every_algorithm(), Op::Hit(20)), START);
    assert_eq!(runner.stored("key"), include_str!("stored-format.txt"));
}

#[test]
fn an_expiry_that_the_released_script_has_set_is_not_shortened() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let minute = charge("key", [Limit::fixed(5, Unit::Minute)], Op::Hit(1));
    runner.used(&minute, START);
    assert_eq!(runner.take_expiry(b"key"), Some(61 * SECOND));
    runner.run_released(
        &charge("key", [Limit::fixed(5, Unit::Day)], Op::Hit(1)),
        START + 1,
    );
    cmd("EXPIRE")
        .arg("key")
        .arg(86_400)
        .exec(&mut runner.connection)
        .unwrap();
    runner.used(&minute, START + 600 * SECOND);
    assert_eq!(runner.take_expiry(b"key"), None);
}

#[test]
fn one_keys_error_fails_only_that_key() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    cmd("SET")
        .arg("b")
        .arg("text")
        .exec(&mut runner.connection)
        .unwrap();
    let charges = ["a", "b", "c"].map(|key| charge(key, every_algorithm(), Op::Hit(1)));
    for round in 0..2 {
        let answers = runner.try_run(&charges.each_ref(), START);
        assert!(answers[1].as_ref().unwrap_err().contains("WRONGTYPE"));
        assert_eq!(answers[0].as_ref().unwrap().readings[0].used, round);
        assert_eq!(answers[2].as_ref().unwrap().readings[0].used, round);
    }
}

#[test]
fn no_operation_walks_a_long_log() {
    const ENTRIES: u64 = 20_000;
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let log = Limit {
        algorithm: Algorithm::SlidingLog,
        ..Limit::fixed(2 * ENTRIES, Unit::Hour)
    };
    let mut counter = Counter::default();
    let mut agree = |runner: &mut ScriptRunner, ops: &[Op], now| {
        let charges: Vec<_> = ops
            .iter()
            .map(|op| charge("key", [log.clone()], *op))
            .collect();
        for (charge, answer) in charges
            .iter()
            .zip(runner.run(&Vec::from_iter(&charges), now))
        {
            assert_eq!(
                answer.readings,
                charge.apply_at(&mut counter, || now).readings
            );
        }
    };
    for second in 0..ENTRIES / 200 {
        agree(
            &mut runner,
            &[Op::Hit(1), Op::Hit(3)].repeat(100),
            START + second * SECOND,
        );
    }

    for (op, seconds) in [
        (Op::UpTo(0), 100),
        (Op::Refund(ENTRIES / 2), 100),
        (Op::PEEK, 3_630),
        (Op::Hit(10 * ENTRIES), 3_631),
    ] {
        runner.take_command_count();
        agree(&mut runner, &[op], START + seconds * SECOND);
        assert!(runner.take_command_count() < 100, "{op:?}");
    }
}

#[test]
fn a_calendar_window_is_chosen_by_the_stores_clock() {
    const DAY: Micros = 86_400 * SECOND;
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let in_january = charge(
        "key",
        [Limit::fixed(5, Unit::Month).with_calendar_months(true)],
        Op::Hit(1),
    );
    let in_february = runner.run(&[&in_january], START + 32 * DAY);
    assert_eq!(in_february[0].readings[0].reset, 27 * DAY);
    let in_april = runner.try_run(&[&in_january], START + 100 * DAY);
    assert!(in_april[0].as_ref().unwrap_err().contains("clocks"));
}

#[test]
fn a_lease_costs_the_same_however_many_are_held() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let commands_with = |runner: &mut ScriptRunner, held: u64| {
        let places = Limit::in_flight(held + 1);
        let leasing = Leasing {
            key: "request".into(),
            time: 60 * SECOND,
        };
        let policy = Policy::leased([places, Limit::fixed(1 << 40, Unit::Day)], leasing);
        let peek = Charge::new(scripted_key("key"), Arc::new(policy), Op::PEEK, START);
        let take = |id| {
            peek.with_op(Op::Take {
                lease: LeaseId(id),
                hits: 500,
                call: 1,
            })
        };
        runner.flush();
        for takes in Vec::from_iter((0..held).map(take)).chunks(500) {
            runner.run(&Vec::from_iter(takes), START);
        }

        runner.take_command_count();
        let release = peek.with_op(Op::Release(LeaseId(held / 2)));
        let answers = [take(held), take(held + 1), release]
            .map(|charge| runner.run(&[&charge], START).remove(0));
        assert_eq!(answers[1].readings[0].retry, SECOND);
        assert_eq!(answers[2].readings[1].held, 500 * held);
        runner.take_command_count()
    };
    assert_eq!(
        commands_with(&mut runner, 10),
        commands_with(&mut runner, 10_000)
    );
}
