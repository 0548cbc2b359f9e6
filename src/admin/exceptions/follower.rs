//! Keeps a replica's copy of the exceptions equal to their table in Redis, and reports on them.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::registry::{Registry, log};
use crate::{limiter::FailureMode, model::Micros};

/// A change must reach every replica within 2 s, even if one read fails.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// While health waits for the first read, and until Redis has been reached.
const STARTUP_INTERVAL: Duration = Duration::from_millis(100);
/// Most deployments have no exceptions, and should not pay for them.
const LOOK_INTERVAL: Duration = Duration::from_secs(10);
/// After this many failed reads of a Redis that works, the replica serves without exceptions.
const STARTUP_ATTEMPTS: u32 = 3;
/// How long the gRPC port stays shut for the first read.
const FIRST_READ_TIMEOUT: Duration = Duration::from_secs(4);
/// The same, where health does not wait.
const FIRST_LOOK_TIMEOUT: Duration = Duration::from_millis(100);

/// How far the first read has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Startup {
    Reading,
    /// Redis could not be reached at all.
    Failed,
    Over,
}

pub(crate) struct Follower {
    registry: Arc<Registry>,
    /// Only then are exceptions expected. Any other replica just looks for their table.
    has_token: bool,
    startup: watch::Sender<Startup>,
}

/// What the log has been told.
struct Reported {
    until: Micros,
    /// Stands for the set of exceptions that have a problem.
    problems: u64,
    hasher: RandomState,
}

impl Follower {
    /// It runs on the current runtime.
    pub fn start(registry: Arc<Registry>, has_token: bool) -> Arc<Self> {
        let is_in_redis = registry.pool.is_some();
        let startup = if is_in_redis {
            Startup::Reading
        } else {
            Startup::Over
        };
        let follower = Arc::new(Self {
            registry,
            has_token,
            startup: watch::Sender::new(startup),
        });
        if has_token || is_in_redis {
            tokio::spawn(follower.clone().run());
        }
        follower
    }

    /// Whether the replica has yet to read them, from a Redis that is not known to be away.
    pub fn is_awaited(&self) -> bool {
        match *self.startup.borrow() {
            _ if !self.has_token => false,
            Startup::Reading => true,
            // With a failure mode, the replica has been healthy since, and must stay so.
            Startup::Failed => {
                let failure_mode = self.registry.limiter.failure_mode();
                failure_mode == FailureMode::Error && self.has_reached_redis()
            }
            Startup::Over => false,
        }
    }

    /// Resolves when the first read has ended, well or not, or has taken too long.
    pub async fn first_read(&self) {
        let patience = match self.has_token {
            true => FIRST_READ_TIMEOUT,
            false => FIRST_LOOK_TIMEOUT,
        };
        let mut startup = self.startup.subscribe();
        _ = timeout(patience, startup.wait_for(|it| *it != Startup::Reading)).await;
    }

    fn has_reached_redis(&self) -> bool {
        self.registry
            .pool
            .as_ref()
            .is_some_and(|it| it.has_worked())
    }

    async fn run(self: Arc<Self>) {
        if self.has_token || self.look_for_table().await {
            self.follow().await;
        }
    }

    /// Returns true once there is a table, and false if this replica will never be let read one.
    async fn look_for_table(&self) -> bool {
        let mut pause = Duration::from_millis(1);
        while !self.has_reached_redis() {
            sleep(pause).await;
            pause = STARTUP_INTERVAL.min(2 * pause);
        }
        let mut pause = POLL_INTERVAL;
        loop {
            let looked = self.registry.look().await;
            self.startup.send_replace(Startup::Over);
            match looked {
                Ok(true) => return true,
                Ok(false) => pause = LOOK_INTERVAL,
                Err(cause) if cause.is_forbidden() => {
                    tracing::info!(
                        "this replica applies no exceptions, as it may not read them: {cause}"
                    );
                    return false;
                }
                Err(cause) => tracing::debug!("cannot look for exceptions: {cause}"),
            }
            sleep(pause).await;
            pause = LOOK_INTERVAL.min(2 * pause);
        }
    }

    async fn follow(&self) {
        let mut attempts = 0;
        let mut was_failing = false;
        let mut reported = Reported {
            until: self.registry.limiter.clock.now(),
            problems: 0,
            hasher: RandomState::new(),
        };
        loop {
            attempts = STARTUP_ATTEMPTS.min(attempts + u32::from(self.has_reached_redis()));
            let read = self.registry.refresh().await;
            match (&read, was_failing) {
                (Err(error), false) => tracing::warn!("{error}; those last read stay in force"),
                (Ok(()), true) => tracing::warn!("the exceptions can be read again"),
                _ => {}
            }
            was_failing = read.is_err();
            let was_over = *self.startup.borrow() == Startup::Over;
            if was_over || read.is_ok() || attempts == STARTUP_ATTEMPTS {
                self.startup.send_replace(Startup::Over);
            } else if !self.has_reached_redis() {
                self.startup.send_replace(Startup::Failed);
            }
            self.report(&mut reported);
            let pause = if self.is_awaited() {
                STARTUP_INTERVAL
            } else {
                POLL_INTERVAL
            };
            sleep(pause).await;
        }
    }

    /// Logs the exceptions that have expired since the last report, and any change in their problems.
    fn report(&self, reported: &mut Reported) {
        let now = self.registry.limiter.clock.now();
        let index = self.registry.index();
        let (mut live, mut with_problem, mut problems) = (0_u32, 0_u32, 0);
        for (name, resolved) in &index.by_name {
            if resolved.exception.is_live(now) {
                live += 1;
                if index.has_problem(resolved, now) {
                    with_problem += 1;
                    problems ^= reported.hasher.hash_one(name);
                }
            } else if resolved.exception.is_live(reported.until) {
                log(&resolved.listed(now), "an exception has expired");
            }
        }
        if with_problem > 0 && problems != reported.problems {
            tracing::warn!(
                "exceptions that may have no effect under these rules, or another than was meant: \
                 {with_problem}; `headgate exception list` says why"
            );
        }
        metrics::gauge!("headgate_exceptions").set(live);
        metrics::gauge!("headgate_exception_problems").set(with_problem);
        (reported.until, reported.problems) = (now, problems);
    }
}
