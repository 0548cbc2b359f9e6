//! Lets any replica answer for all of them, from the summaries that each leaves in Redis.

mod summary;
mod sums;

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{
    sync::Mutex,
    task::{JoinError, JoinHandle, spawn_blocking},
    time::{Instant, sleep, timeout},
};

use self::summary::Summary;
pub(crate) use self::summary::{Rates, Replica};
use crate::{
    limiter::Limiter,
    model::SECOND,
    store::redis::{MOST_REPLICAS, SummaryTable, TableError},
};

const WRITE_INTERVAL: Duration = Duration::from_secs(3);
/// A replica that dies is listed for this long.
const LIFETIME: Duration = Duration::from_secs(15);
/// A replica that has missed two summaries is said to be silent.
const OVERDUE: Duration = Duration::from_secs(7);
/// Each attempt that an ACL refuses is a line in Redis's own log.
const FORBIDDEN_INTERVAL: Duration = Duration::from_secs(30);
const WRITES_PER_CLEANING: u64 = 10;
const REDIS_TIMEOUT: Duration = Duration::from_secs(3);
const LEAVE_TIMEOUT: Duration = Duration::from_millis(500);
/// A status page asks several things of the fleet at once.
const REUSED_FOR: Duration = Duration::from_millis(500);

const NO_ANSWER: &str = "no answer in time";

/// Gives this replica's state. It may block.
type Describe = Arc<dyn Fn() -> Replica + Send + Sync>;

pub(crate) struct Fleet {
    limiter: Arc<Limiter>,
    describe: Describe,
    /// Without Redis there is none.
    reader: Option<Mutex<Reader>>,
    writer: Option<Arc<Mutex<Writer>>>,
    writing: Option<JoinHandle<()>>,
}

struct Reader {
    table: SummaryTable,
    last: Option<(Instant, Arc<Others>)>,
}

#[derive(Default)]
struct Others {
    summaries: Vec<Summary>,
    coverage: Coverage,
}

/// How much of the fleet an answer is of.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// Whether it has every summary that there is.
    pub complete: bool,
    pub warnings: Vec<String>,
}

/// Every replica's summary, this one's first.
pub(crate) struct FleetView {
    own: Summary,
    others: Arc<Others>,
    pub coverage: Coverage,
}

struct Writer {
    table: SummaryTable,
    /// The id that it has written under.
    id: Option<String>,
    problem: Option<String>,
}

impl Fleet {
    /// With a table to write to, it goes on writing on the current runtime.
    pub fn start(
        limiter: Arc<Limiter>,
        describe: impl Fn() -> Replica + Send + Sync + 'static,
        read_from: Option<SummaryTable>,
        write_to: Option<SummaryTable>,
    ) -> Self {
        let describe: Describe = Arc::new(describe);
        let (id, problem) = (None, None);
        let writer = write_to.map(|table| Arc::new(Mutex::new(Writer { table, id, problem })));
        let writing = writer
            .clone()
            .map(|it| keep_writing(it, limiter.clone(), describe.clone()));
        Self {
            limiter,
            describe,
            reader: read_from.map(|table| Mutex::new(Reader { table, last: None })),
            writer,
            writing: writing.map(tokio::spawn),
        }
    }

    pub async fn view(&self) -> Result<FleetView, JoinError> {
        let others = match &self.reader {
            Some(reader) => {
                reader
                    .lock()
                    .await
                    .read(self.limiter.clock.now() / SECOND)
                    .await
            }
            None => Arc::new(Others::none(
                true,
                "without Redis, a replica sees only itself",
            )),
        };
        let mut coverage = others.coverage.clone();
        let unshared = match &self.writer {
            Some(writer) => writer.try_lock().ok().and_then(|it| it.problem.clone()),
            None => self
                .reader
                .as_ref()
                .map(|_| "SHARE_SUMMARY is off".to_owned()),
        };
        if let Some(cause) = unshared.filter(|_| coverage.complete) {
            coverage.warnings.push(format!(
                "other replicas do not see this one, and any that are set up like it are missing here: {cause}"
            ));
        }
        let own = own_summary(&self.limiter, &self.describe).await?;
        Ok(FleetView {
            own,
            others,
            coverage,
        })
    }

    /// Takes this replica off the list at once.
    pub async fn leave(&self) {
        let (Some(writer), Some(writing)) = (&self.writer, &self.writing) else {
            return;
        };
        writing.abort();
        let removal = async {
            let mut writer = writer.lock().await;
            if let Some(id) = writer.id.take() {
                _ = writer.table.remove(&id).await;
            }
        };
        _ = timeout(LEAVE_TIMEOUT, removal).await;
    }
}

async fn own_summary(limiter: &Arc<Limiter>, describe: &Describe) -> Result<Summary, JoinError> {
    let (limiter, describe) = (limiter.clone(), describe.clone());
    spawn_blocking(move || Summary::of(&limiter, describe())).await
}

impl Others {
    fn none(complete: bool, warning: impl Into<String>) -> Self {
        let warnings = vec![warning.into()];
        Self {
            summaries: Vec::new(),
            coverage: Coverage { complete, warnings },
        }
    }
}

impl Reader {
    async fn read(&mut self, now: u64) -> Arc<Others> {
        if let Some((_, others)) = self
            .last
            .as_ref()
            .filter(|(at, _)| at.elapsed() < REUSED_FOR)
        {
            return others.clone();
        }
        let others = Arc::new(self.read_afresh(now).await.unwrap_or_else(|cause| {
            Others::none(false, format!("only this replica is shown, as the summaries cannot be read from Redis: {cause}"))
        }));
        self.last = Some((Instant::now(), others.clone()));
        others
    }

    async fn read_afresh(&mut self, now: u64) -> Result<Others, String> {
        let overdue = now.saturating_sub(OVERDUE.as_secs());
        let read = timeout(REDIS_TIMEOUT, self.table.read(overdue)).await;
        let read = read
            .map_err(|_| NO_ANSWER)?
            .map_err(|cause| cause.to_string())?;
        let summaries = Vec::from_iter(read.texts.iter().filter_map(|(text, left)| {
            let mut summary = Summary::read(text)?;
            let age = left.map(|left| LIFETIME.saturating_sub(left));
            if let Some(age) = age.filter(|age| *age >= OVERDUE) {
                summary.replica.note_silence(age);
            }
            Some(summary)
        }));
        let mut warnings = Vec::new();
        if read.is_cut {
            warnings.push(format!("only {MOST_REPLICAS} replicas are read"));
        }
        if summaries.len() < read.texts.len() {
            warnings.push("some summaries are malformed, and their replicas are left out".into());
        }
        let complete = warnings.is_empty();
        Ok(Others {
            summaries,
            coverage: Coverage { complete, warnings },
        })
    }
}

/// Nothing that happens here reaches a verdict or a health check.
async fn keep_writing(writer: Arc<Mutex<Writer>>, limiter: Arc<Limiter>, describe: Describe) {
    for turn in 1.. {
        let Ok(summary) = own_summary(&limiter, &describe).await else {
            return;
        };
        let cleans = turn % WRITES_PER_CLEANING == 0;
        let now = limiter.clock.now() / SECOND;
        let pause = writer.lock().await.write(&summary, now, cleans).await;
        sleep(pause).await;
    }
}

impl Writer {
    /// Returns the pause before the next.
    async fn write(&mut self, summary: &Summary, now: u64, cleans: bool) -> Duration {
        let id = self.id.insert(summary.replica.id.clone());
        let work = async {
            self.table.write(id, &summary.text(), now, LIFETIME).await?;
            if cleans {
                let second = now.saturating_sub(LIFETIME.as_secs());
                self.table.remove_silent_since(second).await?;
            }
            Ok::<_, TableError>(())
        };
        let (problem, is_forbidden) = match timeout(REDIS_TIMEOUT, work).await {
            Ok(Ok(())) => (None, false),
            Ok(Err(cause)) => (Some(cause.to_string()), cause.is_forbidden()),
            Err(_) => (Some(NO_ANSWER.into()), false),
        };
        // An outage is in the log already.
        if let Some(cause) = problem
            .as_ref()
            .filter(|_| is_forbidden && problem != self.problem)
        {
            tracing::warn!(
                "`headgate replicas` will not list this replica, as Redis refuses its summary; allow that, or set SHARE_SUMMARY=false: {cause}"
            );
        }
        self.problem = problem;
        if is_forbidden {
            FORBIDDEN_INTERVAL
        } else {
            WRITE_INTERVAL
        }
    }
}
