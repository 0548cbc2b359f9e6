//! The counting scripts on a real Redis and in Lua 5.4: against the Rust, and beside the released ones.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Write,
    sync::Arc,
};

use bytes::Bytes;
use proptest::prelude::*;
use redis::{Connection, cmd};
use serde_json::json;

use super::{
    resp::Commands,
    script::ScriptCall,
    script_reply::{SWEEPING, ScriptReply, Values},
    script_text::Script,
};
use crate::{
    algorithm::{
        Algorithm, Answer, CEILING, Charging, Commit, Counter, Leasing, Limit, Op, Policy, Reading,
        tests::any_limit,
    },
    model::{Clock, LeaseId, Micros, SECOND, Unit},
    simulation::redis::{Redis as Simulated, Session},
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
/// The script of version 2, as its replicas send it.
const RELEASED_V2: &str = include_str!("released/count-v2.lua");
const RELEASED_FORMAT: &str = include_str!("released/stored-v1.txt");

/// Runs the script at any time that a test chooses.
pub(crate) struct ScriptRunner {
    connection: Connection,
    digests: BTreeMap<Script, String>,
    expiries: HashMap<Bytes, Micros>,
}

impl ScriptRunner {
    pub fn new(server: &Server) -> Self {
        Self {
            connection: server.client(),
            digests: BTreeMap::new(),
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
        self.try_run_by(None, charges, clock)
    }

    /// By default, with the smallest script that will do for all the keys.
    fn try_run_by(
        &mut self,
        script: Option<Script>,
        charges: &[&Charge],
        clock: Micros,
    ) -> Vec<Result<Answer, String>> {
        let mut by_key = BTreeMap::<&Bytes, Vec<usize>>::new();
        for (index, charge) in charges.iter().enumerate() {
            by_key.entry(&charge.key.name).or_default().push(index);
        }
        let of_key = |indexes: &Vec<usize>| Script::for_key(indexes.iter().map(|it| charges[*it]));
        let common = |one, other| if one == other { one } else { Script::Charges };
        let script = script
            .or(by_key.values().map(of_key).reduce(common))
            .unwrap();
        let mut call = ScriptCall::default();
        for indexes in by_key.values() {
            let at_clock: Vec<_> = indexes
                .iter()
                .map(|index| at(charges[*index], clock))
                .collect();
            call.add_key(script, at_clock.iter());
        }
        let reply = self.send(script, &mut call);

        let mut reply = ScriptReply::new(script, &reply).unwrap();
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

    fn send(&mut self, script: Script, call: &mut ScriptCall) -> Vec<u8> {
        let digest = self.digests.entry(script).or_insert_with(|| {
            let mut load = cmd("SCRIPT");
            load.arg("LOAD")
                .arg(format!("{NOTE_EXPIRIES}{}", script.text().source));
            load.query(&mut self.connection).unwrap()
        });
        let mut bytes = Vec::new();
        call.write(script, &mut Commands::new(&mut bytes), false, true);
        let parts = redis::parse_redis_value(&bytes).unwrap();
        let mut pipeline = redis::pipe();
        pipeline.cmd("EVALSHA").arg(&*digest);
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

    /// What each limit had in use, had held, and has left of a block, by the script of version 2.
    fn run_version_2(&mut self, charge: &Charge, clock: Micros) -> Vec<[u64; 3]> {
        let policy = &charge.policy;
        let lease = |LeaseId(id), call: u32| json!([format!("{id:016x}"), call]);
        let lease_time = policy
            .leasing
            .as_ref()
            .map_or(json!(false), |it| json!(it.time));
        let mut values = vec![
            json!(clock),
            json!(1),
            lease_time,
            json!(policy.limits.len()),
        ];
        for limit in &policy.limits {
            let seconds = limit.window() / SECOND;
            let (field, slices) = match limit.algorithm {
                Algorithm::FixedWindow => (format!("f{seconds}"), 0),
                Algorithm::SlidingLog => (format!("l{seconds}"), 0),
                Algorithm::SlidingWindow { slices } => (format!("w{seconds}/{slices}"), slices),
                Algorithm::Gcra { .. } => (format!("g{seconds}"), 0),
                Algorithm::InFlight => ("i".into(), 0),
            };
            let (requests, capacity) = (limit.requests, limit.capacity());
            let blocks = limit.blocks.as_deref().map_or(json!(false), |it| json!(it));
            values.extend([json!(limit.algorithm.name()), json!(field)]);
            values.extend(
                [
                    limit.window(),
                    requests,
                    capacity,
                    slices.into(),
                    capacity + requests,
                ]
                .map(|it| json!(it)),
            );
            values.extend([
                json!(limit.charging == Charging::Always),
                json!(false),
                blocks,
            ]);
        }
        values.extend([json!(1), json!(false), json!(1)]);
        values.extend(match charge.op {
            Op::Hit(hits) => [json!(1), json!(hits), json!(0)],
            Op::Take {
                lease: id,
                hits,
                call,
            } => [json!(5), json!(hits), lease(id, call)],
            Op::Release(id) => [json!(9), json!(0), lease(id, 0)],
            Op::Undo { lease: id, call } => [json!(10), json!(0), lease(id, call.unwrap())],
            other => unreachable!("{other:?} is not drawn"),
        });
        let source = format!(
            "{NOTE_EXPIRIES}local ARGV = {{ cmsgpack.pack(unpack(cjson.decode(ARGV[1]))) }}\n{RELEASED_V2}"
        );
        let mut script = cmd("EVAL");
        script
            .arg(source)
            .arg(1)
            .arg(charge.key())
            .arg(json!(values).to_string());
        let reply: Vec<u8> = script.query(&mut self.connection).unwrap();
        let mut reply = Values::of_list(&reply).unwrap();
        assert_eq!(reply.text(), None);
        let read = |_| {
            let [used, _, _, _, held, block, _] = [(); 7].map(|()| reply.number().unwrap());
            [used, held, block]
        };
        policy.limits.iter().map(read).collect()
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
        Commit::DryRun,
        Commit::Refused,
        Commit::Unserved,
        Commit::Served,
    ];
    prop_oneof![2 => Just(Commit::Alone), 1 => prop::sample::select(others.to_vec())]
}

/// Runs a charge on a stand-in for Dragonfly, whose keys never expire.
fn run_in_lua_54(redis: &mut Simulated, charge: &Charge, clock: Micros) -> Vec<Reading> {
    let script = Script::for_key([charge].into_iter());
    let (mut call, mut bytes) = (ScriptCall::default(), Vec::new());
    call.add_key(script, [&at(charge, clock)].into_iter());
    call.write(script, &mut Commands::new(&mut bytes), true, true);
    let command = redis::parse_redis_value(&bytes).unwrap();
    let command: Vec<Vec<u8>> = redis::from_redis_value(command).unwrap();
    let reply = redis.run(&mut Session::default(), &command, 0).unwrap();
    let reply: Vec<u8> = redis::from_redis_value(reply).unwrap();
    let mut reply = ScriptReply::new(script, &reply).unwrap();
    assert_eq!(reply.key_error(), None);
    reply.answer(charge).unwrap().readings.to_vec()
}

#[test]
fn a_large_debt_does_not_wrap_in_lua_54() {
    let tokens = Limit {
        algorithm: Algorithm::Gcra { burst: 10_000_000 },
        ..Limit::fixed(10_000_000, Unit::Month)
    };
    let (mut redis, hit) = (
        Simulated::with_lua_54(),
        charge("key", [tokens], Op::Hit(6_000_000)),
    );
    let [first, second] = [(); 2].map(|()| run_in_lua_54(&mut redis, &hit, START)[0]);
    assert_eq!((first.refuses, first.reset), (false, 18 * 86_400 * SECOND));
    assert_eq!((second.refuses, second.used), (true, 6_000_000));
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
        (Unit::Month, (1..100_000_000u64).boxed()),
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
            let (mut counter, mut dragonfly) = (Counter::default(), Simulated::with_lua_54());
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
                prop_assert_eq!(&run_in_lua_54(&mut dragonfly, &charge, now)[..], &expected[..]);
            }
        });
    }
}

#[test]
fn the_scripts_for_hits_answer_and_store_what_the_general_one_does() {
    let server = Server::redis();
    let runner = std::cell::RefCell::new(ScriptRunner::new(&server));
    let limit = any_limit(Unit::Minute, (0..12u64).boxed());
    let hits = prop::collection::vec((0..15u64, prop::bool::weighted(0.2)), 0..4);
    let steps = prop::collection::vec((pauses(Unit::Minute), hits, 0..30u64), 1..30);
    proptest!(seeded(200), |(mut limit in limit, steps in steps)| {
        let runner = &mut *runner.borrow_mut();
        runner.flush();
        let mut now = START;
        for (pause, hits, new_size) in steps {
            now += pause;
            if new_size < 4 {
                limit = limit.resized(3 * new_size);
            }
            let [small, general] = [("small", None), ("general", Some(Script::Charges))].map(|(key, script)| {
                let charges = Vec::from_iter([(1, false)].iter().chain(&hits).map(|(hits, is_dry_run)| {
                    let hit = charge(key, [limit.clone()], Op::Hit(*hits));
                    if *is_dry_run { hit.into_dry_run() } else { hit }
                }));
                assert!(Script::for_key(charges.iter()).takes_only_hits());
                let answers = runner.try_run_by(script, &Vec::from_iter(&charges), now);
                (answers, runner.stored(key), runner.take_expiry(key.as_bytes()))
            });
            prop_assert_eq!(small, general);
        }
    });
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
    // Each algorithm alone has a script of its own.
    let policies = every_algorithm().map(|limit| vec![limit]).into_iter();
    for limits in policies.chain([every_algorithm().to_vec()]) {
        cmd("DEL")
            .arg(&["a", "c"])
            .exec(&mut runner.connection)
            .unwrap();
        let charges = ["a", "b", "c"].map(|key| charge(key, limits.clone(), Op::Hit(1)));
        for round in 0..2 {
            let answers = runner.try_run(&charges.each_ref(), START);
            assert!(answers[1].as_ref().unwrap_err().contains("WRONGTYPE"));
            assert_eq!(answers[0].as_ref().unwrap().readings[0].used, round);
            assert_eq!(answers[2].as_ref().unwrap().readings[0].used, round);
        }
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

fn leased(limits: impl IntoIterator<Item = Limit>, time: Micros) -> Charge {
    let leasing = Leasing {
        key: "request".into(),
        time,
    };
    Charge::new(
        scripted_key("key"),
        Arc::new(Policy::leased(limits, leasing)),
        Op::PEEK,
        START,
    )
}

fn take(id: u64, hits: u64) -> Op {
    Op::Take {
        lease: LeaseId(id),
        hits,
        call: id as u32 + 1,
    }
}

fn undo(id: u64) -> Op {
    Op::Undo {
        lease: LeaseId(id),
        call: Some(id as u32 + 1),
    }
}

#[test]
fn the_text_of_version_2_is_the_released_one() {
    let digest = sha1_smol::Sha1::from(RELEASED_V2).digest().to_string();
    assert_eq!(digest, "3be366f81d3f84c471307175533062e43aaeeb0a");
}

/// As during a rolling update, and after a rollback.
#[test]
fn version_2_and_this_one_share_counts_leases_and_blocks() {
    let server = Server::redis();
    let runner = std::cell::RefCell::new(ScriptRunner::new(&server));
    let step = (pauses(Unit::Minute), 0..10, 0..4u64, 0..6u64, any::<bool>());
    let sizes = (1..40u64).boxed();
    proptest!(seeded(100), |(mut limits in limits(Unit::Minute, sizes), steps in prop::collection::vec(step, 1..80), has_leases: bool)| {
        let runner = &mut *runner.borrow_mut();
        runner.flush();
        limits[0].blocks = Some([2 * SECOND, 9 * SECOND].into());
        let peek = match has_leases {
            true => leased(limits.into_iter().chain([Limit::in_flight(4)]), 40 * SECOND),
            false => charge("key", limits, Op::PEEK),
        };
        let (mut counter, mut now) = (Counter::default(), START);
        for (number, (pause, kind, hits, age, by_released)) in (10..).zip(steps) {
            now += pause;
            let op = match kind {
                0..5 if has_leases => take(number, hits),
                5 | 6 if has_leases => Op::Release(LeaseId(number - age)),
                7 if has_leases => undo(number - age - 1),
                _ => Op::Hit(hits),
            };
            let charge = peek.with_op(op);
            let expected = charge.apply_at(&mut counter, || now);
            let seen = |answer: &Answer| Vec::from_iter(answer.readings.iter().map(|it| [it.used, it.held, it.block]));
            // Version 2 drops a true cost that comes during a block.
            let differs = has_leases && matches!(op, Op::Hit(_)) && expected.block() > 0;
            let found = match by_released && !differs {
                true => runner.run_version_2(&charge, now),
                false => seen(&runner.run(&[&charge], now)[0]),
            };
            prop_assert_eq!(found, seen(&expected));
        }
    });
}

#[test]
fn an_undo_is_remembered_for_half_a_minute_by_its_call_whatever_releases_come() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let peek = leased([Limit::in_flight(9)], 300 * SECOND);
    let retry = Op::Take {
        lease: LeaseId(1),
        hits: 0,
        call: 77,
    };
    let releases = (100..1_300).map(|id| (0, Op::Release(LeaseId(id)), 0));
    let mut steps = vec![(0, undo(1), 0), (0, undo(2), 0)];
    steps.extend(releases);
    steps.extend([
        (29, take(1, 0), 0),
        (29, retry, 1),
        (29, undo(1), 1),
        (31, take(2, 0), 2),
    ]);
    let mut counter = Counter::default();
    for (seconds, op, held) in steps {
        let (now, charges) = (START + seconds * SECOND, [peek.with_op(op), peek.clone()]);
        let in_rust = charges
            .each_ref()
            .map(|it| it.apply_at(&mut counter, || now));
        assert_eq!(runner.run(&charges.each_ref(), now), in_rust);
        assert_eq!(in_rust[1].readings[0].held, held, "{op:?}");
        counter = serde_json::from_str(&serde_json::to_string(&counter).unwrap()).unwrap();
    }
}

#[test]
fn no_charge_is_judged_beside_leases_that_have_expired() {
    let server = Server::redis();
    let mut runner = ScriptRunner::new(&server);
    let budget = Limit {
        blocks: Some([SECOND].into()),
        ..Limit::fixed(2_501, Unit::Day)
    };
    let peek = leased([budget], 2 * SECOND);
    for takes in Vec::from_iter((0..2_500).map(|id| peek.with_op(take(id, 1)))).chunks(500) {
        runner.run(&Vec::from_iter(takes), START);
    }
    runner.run(&[&peek.with_op(take(2_500, 1))], START + SECOND);

    let mut attempt = || {
        runner
            .try_run(&[&peek.with_op(take(2_501, 2_500))], START + 2 * SECOND)
            .remove(0)
    };
    assert_eq!(
        [attempt(), attempt()],
        [Err(SWEEPING.into()), Err(SWEEPING.into())]
    );
    let answer = attempt().unwrap();
    assert_eq!(
        (answer.is_over(), answer.readings[0].held, answer.expired),
        (false, 1, 2_500)
    );
}
