//! What the unit tests share.

use std::{
    fmt::Debug,
    os::unix::net::UnixStream,
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::RngSeed,
};

use crate::{
    algorithm::{Limit, Op, Policy},
    model::{Clock, Micros, SECOND, TimeSource, Unit},
    net::Address,
    store::{Charge, Key, node::Parsed},
};

/// 2026-01-01T00:00:00Z.
pub(crate) const START: Micros = 1_767_225_600 * SECOND;

/// A clock that starts at [`START`], and moves only when told to.
#[derive(Clone)]
pub(crate) struct FakeClock(Arc<AtomicU64>);

impl FakeClock {
    pub fn new() -> Self {
        Self(Arc::new(START.into()))
    }

    pub fn clock(&self) -> Clock {
        Clock::Other(Arc::new(self.clone()))
    }

    pub fn advance(&self, by: Micros) {
        self.0.fetch_add(by, Relaxed);
    }
}

impl TimeSource for FakeClock {
    fn now(&self) -> Micros {
        self.0.load(Relaxed)
    }
}

/// The same cases on every run. `FUZZ_CASES` asks for that many new ones instead.
pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    let asked = std::env::var("FUZZ_CASES")
        .ok()
        .map(|cases| cases.parse().unwrap());
    let rng_seed = asked.map_or(RngSeed::Fixed(1), |_| RngSeed::Random);
    ProptestConfig {
        cases: asked.unwrap_or(cases),
        rng_seed,
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// One of the samples, with a few bytes changed, added, cut or repeated.
pub(crate) fn mutated(samples: &[&[u8]]) -> impl Strategy<Value = Vec<u8>> + use<> {
    let byte = prop_oneof![
        any::<u8>(),
        select(&b"\0\t\n\r \"#$&'*,-./019:<>[\\]{|}~\x7f\xff"[..])
    ];
    let edits = prop::collection::vec((0..5u8, any::<Index>(), any::<Index>(), byte), 1..5);
    (
        select(
            samples
                .iter()
                .map(|sample| sample.to_vec())
                .collect::<Vec<_>>(),
        ),
        edits,
    )
        .prop_map(|(mut bytes, edits)| {
            for (kind, at, length, byte) in edits {
                let at = at.index(bytes.len() + 1);
                let end = at + length.index((bytes.len() - at).min(40) + 1);
                let (cut, added) = match kind {
                    0 => (at..bytes.len().min(at + 1), vec![byte]),
                    1 => (at..at, vec![byte]),
                    2 => (at..end, Vec::new()),
                    3 => (at..at, bytes[at..end].to_vec()),
                    _ => (at..end, vec![byte; end - at]),
                };
                bytes.splice(cut, added);
            }
            bytes
        })
}

/// Every prefix of `sample` is partial, and the whole gives `expected`, whatever follows it.
pub(crate) fn assert_parses_when_whole<R: PartialEq + Debug>(
    parse: impl Fn(&[u8]) -> Parsed<R>,
    sample: &[u8],
    expected: &R,
) {
    for length in 0..sample.len() {
        assert!(
            matches!(parse(&sample[..length]), Parsed::Partial),
            "{:?}",
            sample[..length].escape_ascii().to_string()
        );
    }
    let Parsed::Whole(reply, length) = parse(&[sample, b"more"].concat()) else {
        panic!("{} did not parse", sample.escape_ascii())
    };
    assert_eq!((&reply, length), (expected, sample.len()));
}

pub(crate) fn scripted_key(name: &str) -> Key {
    Key {
        name: name.to_owned().into(),
        is_plain: false,
        is_per_second: false,
        is_trial: false,
    }
}

/// A charge on a fixed window of a day, made now.
pub(crate) fn plain_charge(key: &str, limit: u64, op: Op) -> Charge {
    let key = Key {
        is_plain: true,
        ..scripted_key(key)
    };
    Charge::new(
        key,
        Arc::new(Policy::new([Limit::fixed(limit, Unit::Day)], None)),
        op,
        Clock::System.now(),
    )
}

/// A real store on a Unix socket of its own, which ends when dropped.
pub(crate) struct Server {
    process: Child,
    folder: tempfile::TempDir,
}

impl Server {
    pub fn redis() -> Self {
        Self::start(
            "redis-server",
            &["--port", "0", "--save", "", "--unixsocket"],
        )
    }

    pub fn memcached() -> Self {
        Self::start("memcached", &["--user", "root", "--unix-socket"])
    }

    /// The last argument is the socket's path.
    fn start(program: &str, arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("socket");
        let process = Command::new(program)
            .args(arguments)
            .arg(&socket)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn();
        let server = Self {
            process: process.unwrap_or_else(|error| {
                panic!("{program} is needed, and scripts/test installs it: {error}")
            }),
            folder,
        };
        let started = Instant::now();
        while UnixStream::connect(&socket).is_err() {
            assert!(
                started.elapsed() < Duration::from_secs(30),
                "{program} did not start"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        server
    }

    pub fn address(&self) -> Address {
        Address::Unix(self.folder.path().join("socket"))
    }

    pub fn client(&self) -> redis::Connection {
        redis::Client::open(format!("unix://{}", self.address()))
            .unwrap()
            .get_connection()
            .unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}
