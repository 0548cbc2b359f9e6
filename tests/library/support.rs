//! A real Redis, a fake clock, and short ways to ask.

use std::{
    os::unix::net::UnixStream,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use headgate::{Builder, Decision, Descriptor, Limiter, RedisConfig, Request, Rules};
use tempfile::TempDir;

pub const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// Listens on a Unix socket of its own, and ends when dropped.
pub struct Redis {
    process: Child,
    folder: TempDir,
}

impl Redis {
    pub fn start(options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let process = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--unixsocket", "socket"])
            .args(options)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is needed, and scripts/test installs it");
        let redis = Self { process, folder };
        let started = Instant::now();
        while UnixStream::connect(redis.socket()).is_err() {
            assert!(started.elapsed() < LONGEST_WAIT, "Redis did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        redis
    }

    pub fn socket(&self) -> String {
        format!("{}/socket", self.folder.path().display())
    }

    pub fn config(&self) -> RedisConfig {
        RedisConfig::single(self.socket()).timeout(LONGEST_WAIT)
    }

    pub fn builder(&self, limit: &str) -> Builder {
        Limiter::builder(rules(limit)).redis(self.config()).unwrap()
    }

    pub fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        let client = redis::Client::open(format!("unix://{}", self.socket())).unwrap();
        let mut connection = client.get_connection().unwrap();
        let mut command = redis::cmd(words[0]);
        command.arg(&words[1..]).query(&mut connection).unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

/// Starts at 2026-01-01T00:00:00Z, and moves only when told to.
#[derive(Clone)]
pub struct FakeClock(Arc<Mutex<SystemTime>>);

impl FakeClock {
    pub fn new() -> Self {
        let start = SystemTime::UNIX_EPOCH + Duration::from_secs(1_767_225_600);
        Self(Arc::new(Mutex::new(start)))
    }

    pub fn reader(&self) -> impl Fn() -> SystemTime + use<> {
        let now = self.0.clone();
        move || *now.lock().unwrap()
    }

    pub fn advance(&self, by: Duration) {
        *self.0.lock().unwrap() += by;
    }
}

/// One rule, for each `user` of the domain `shop`.
pub fn rules(limit: &str) -> Rules {
    let yaml = format!("{{domain: shop, descriptors: [{{key: user, rate_limit: {{{limit}}}}}]}}");
    Rules::from_yaml(&yaml).unwrap()
}

pub fn alice() -> Descriptor {
    Descriptor::new([("user", "alice")])
}

pub fn request(descriptor: Descriptor) -> Request {
    Request::new("shop", [descriptor])
}

pub async fn decide(limiter: &Limiter, descriptor: Descriptor) -> Decision {
    limiter.decide(&request(descriptor)).await.unwrap()
}

/// What is left after these hits, or `None` if they are refused.
pub async fn hit(limiter: &Limiter, hits: u64) -> Option<u64> {
    let decision = decide(limiter, alice().hits(hits)).await;
    let remaining = decision.statuses()[0].remaining();
    remaining.filter(|_| !decision.is_over_limit())
}
