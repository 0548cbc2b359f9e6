//! Reloads rule files, or the overlay, when they change.
//!
//! An event only says that it is time to check. What counts is the listing, and then the content.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use tokio::{
    signal::unix::Signal,
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    FileLocation, Publisher,
    content::Content,
    files::FileListing,
    publisher::{Input, blocking, not_loaded},
};
use crate::{
    rules::{File, RuleError},
    server::signals,
};

/// Backs up the watcher, which misses changes on network file systems.
const RESCAN_INTERVAL: Duration = Duration::from_secs(2);
/// How long files must stand still before they are read.
const SETTLE: Duration = Duration::from_millis(120);
/// A file that has gone, or is empty, is most often about to be written again.
const SETTLE_AFTER_LOSS: Duration = Duration::from_millis(600);
/// Files that never stand still are read all the same.
const LONGEST_SETTLE: Duration = Duration::from_secs(3);

type ListResult = Result<FileListing, RuleError>;

struct Follower {
    input: Input,
    location: FileLocation,
    publisher: Arc<Publisher>,
    /// `None` where the system has no watches to spare. The rescan then does the work.
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
    /// What was last read, if it had stood still first.
    settled: Option<ListResult>,
    content: Option<Result<Arc<Vec<File>>, RuleError>>,
}

pub(super) async fn start(
    input: Input,
    location: FileLocation,
    publisher: Arc<Publisher>,
    may_be_broken: bool,
) -> anyhow::Result<()> {
    let reread = signals::hangups()?;
    let changed = Arc::new(Notify::new());
    let mut follower = Follower {
        input,
        location,
        publisher,
        watcher: watcher(changed.clone()),
        watched: BTreeSet::new(),
        settled: None,
        content: None,
    };
    let listed = follower.list().await;
    match follower.load(listed).await {
        Err(mistakes) if may_be_broken => follower.publisher.refuse(input, &mistakes),
        loaded => loaded.map_err(not_loaded)?,
    }
    tokio::spawn(follower.follow(changed, reread));
    Ok(())
}

fn watcher(changed: Arc<Notify>) -> Option<RecommendedWatcher> {
    // The default mask reports our own reads.
    let config = Config::default().with_event_kinds(EventKindMask::CORE);
    match RecommendedWatcher::new(move |_| changed.notify_one(), config) {
        Ok(watcher) => Some(watcher),
        Err(error) => {
            tracing::warn!(
                "cannot watch the rule files, so they are read every {RESCAN_INTERVAL:?}: {error}"
            );
            None
        }
    }
}

impl Follower {
    async fn follow(mut self, changed: Arc<Notify>, mut reread: Signal) {
        loop {
            let listed = tokio::select! {
                listed = self.next_change(&changed) => {
                    self.settled = Some(listed.clone());
                    listed
                }
                _ = reread.recv() => {
                    self.settled = None;
                    self.list().await
                }
            };
            if let Err(mistakes) = self.load(listed).await {
                self.publisher.refuse(self.input, &mistakes);
            }
        }
    }

    async fn list(&self) -> ListResult {
        let location = self.location.clone();
        blocking(move || location.list()).await
    }

    /// Waits until the listing has changed, and then stands still.
    async fn next_change(&self, changed: &Notify) -> ListResult {
        let mut listed = self.list().await;
        while self.settled.as_ref() == Some(&listed) {
            // A busy neighbouring folder must not keep this loop busy.
            sleep(SETTLE / 4).await;
            timeout(RESCAN_INTERVAL, changed.notified()).await.ok();
            listed = self.list().await;
        }
        let give_up = Instant::now() + LONGEST_SETTLE;
        let mut still_since = Instant::now();
        loop {
            sleep(SETTLE).await;
            let again = self.list().await;
            if again != listed {
                listed = again;
                still_since = Instant::now();
            }
            if still_since.elapsed() >= self.settling_time(&listed) || Instant::now() >= give_up {
                return listed;
            }
        }
    }

    fn settling_time(&self, listed: &ListResult) -> Duration {
        let had = match &self.content {
            Some(Ok(files)) => files.iter().filter(|file| !file.bytes.is_empty()).count(),
            _ => 0,
        };
        let has = listed.as_ref().map_or(0, FileListing::files_with_content);
        if has < had { SETTLE_AFTER_LOSS } else { SETTLE }
    }

    async fn load(&mut self, listed: ListResult) -> Result<(), RuleError> {
        let folders = listed.as_ref().map(|listing| listing.folders.clone());
        self.watch(folders.unwrap_or_default());
        let content = blocking(move || listed?.read().map(Arc::new)).await;
        if self.content.as_ref() == Some(&content) {
            return Ok(());
        }
        self.content = Some(content.clone());
        let files = content?;
        match self.input {
            Input::Source => self.publisher.load(Content::Files(files)).await,
            Input::Overlay => self.publisher.load_overlay(files.to_vec()).await,
        }
    }

    fn watch(&mut self, mut folders: BTreeSet<PathBuf>) {
        let Some(watcher) = &mut self.watcher else {
            return;
        };
        // A watch follows an inode, so a swapped link or a new folder shows only one level up.
        let path = std::path::absolute(&self.location.path).unwrap_or_default();
        for step in path.ancestors() {
            let is_root = Some(step) == self.location.watched_root.as_deref();
            if step == path || is_root || !step.is_dir() || step.is_symlink() {
                folders.extend(step.parent().and_then(|parent| parent.canonicalize().ok()));
            }
        }
        // A folder may vanish at any moment, and the rescan covers what is missed.
        for folder in self.watched.difference(&folders) {
            watcher.unwatch(folder).ok();
        }
        for folder in &folders {
            watcher.watch(folder, RecursiveMode::NonRecursive).ok();
        }
        self.watched = folders;
    }
}
