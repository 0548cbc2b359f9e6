//! Reloads rule files when they change.
//!
//! An event only says that it is time to look. What counts is the listing, and then the content.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};

use super::{Location, Publisher, blocking, files::Listing};
use crate::rules::{File, RuleError, Rules};

/// Backs up the watcher, which misses changes on network file systems.
const RESCAN_INTERVAL: Duration = Duration::from_secs(2);
/// How long files must stand still before they are read.
const SETTLE: Duration = Duration::from_millis(120);
/// A file that has gone, or is empty, is most often about to be written again.
const SETTLE_AFTER_LOSS: Duration = Duration::from_millis(600);
/// Files that never stand still are read all the same.
const LONGEST_SETTLE: Duration = Duration::from_secs(3);

type Listed = Result<Listing, RuleError>;

struct Follower {
    location: Location,
    publisher: Arc<Publisher>,
    /// `None` where the system has no watches to spare. The rescan then does the work.
    watcher: Option<RecommendedWatcher>,
    watched: BTreeSet<PathBuf>,
    /// What was last read, if it had stood still first.
    settled: Option<Listed>,
    content: Option<Result<Arc<Vec<File>>, RuleError>>,
}

pub(super) async fn start(
    location: Location,
    publisher: Arc<Publisher>,
    reread: Arc<Notify>,
    may_be_broken: bool,
) -> Result<(), RuleError> {
    let changed = Arc::new(Notify::new());
    let signal = changed.clone();
    // The default mask reports our own reads.
    let watcher = RecommendedWatcher::new(
        move |_| signal.notify_one(),
        Config::default().with_event_kinds(EventKindMask::CORE),
    );
    let watcher = watcher.inspect_err(|error| {
        tracing::warn!(
            "cannot watch the rule files, so they are read every {RESCAN_INTERVAL:?}: {error}"
        )
    });
    let mut follower = Follower {
        location,
        publisher,
        watcher: watcher.ok(),
        watched: BTreeSet::new(),
        settled: None,
        content: None,
    };
    match follower.load(follower.list().await).await {
        Err(mistakes) if may_be_broken => follower.publisher.refuse(&mistakes),
        loaded => loaded?,
    }
    tokio::spawn(async move {
        loop {
            let listed = tokio::select! {
                listed = follower.next_change(&changed) => {
                    follower.settled = Some(listed.clone());
                    listed
                }
                () = reread.notified() => {
                    follower.settled = None;
                    follower.list().await
                }
            };
            if let Err(mistakes) = follower.load(listed).await {
                follower.publisher.refuse(&mistakes);
            }
        }
    });
    Ok(())
}

impl Follower {
    async fn list(&self) -> Listed {
        let location = self.location.clone();
        blocking(move || location.list()).await
    }

    /// Waits until the listing has changed, and then stands still.
    async fn next_change(&self, changed: &Notify) -> Listed {
        let mut listed = self.list().await;
        while self.settled.as_ref() == Some(&listed) {
            // A busy neighbouring folder must not keep this loop busy.
            sleep(SETTLE / 4).await;
            tokio::time::timeout(RESCAN_INTERVAL, changed.notified())
                .await
                .ok();
            listed = self.list().await;
        }
        let known = self
            .files()
            .iter()
            .filter(|file| !file.bytes.is_empty())
            .count();
        let give_up = Instant::now() + LONGEST_SETTLE;
        let mut since = Instant::now();
        loop {
            sleep(SETTLE).await;
            let again = self.list().await;
            if std::mem::replace(&mut listed, again) != listed {
                since = Instant::now();
            }
            let has_lost = listed.as_ref().map_or(0, Listing::files_with_content) < known;
            if since.elapsed() >= if has_lost { SETTLE_AFTER_LOSS } else { SETTLE }
                || Instant::now() >= give_up
            {
                return listed;
            }
        }
    }

    fn files(&self) -> &[File] {
        self.content
            .as_ref()
            .and_then(|content| content.as_deref().ok())
            .map_or(&[], Vec::as_slice)
    }

    async fn load(&mut self, listed: Listed) -> Result<(), RuleError> {
        self.watch(
            listed
                .as_ref()
                .map(|listing| listing.folders.clone())
                .unwrap_or_default(),
        );
        let content = blocking(move || listed?.read().map(Arc::new)).await;
        if self.content.as_ref() == Some(&content) {
            return Ok(());
        }
        self.content = Some(content.clone());
        self.publisher
            .load(move |options| Rules::from_files(&content?, options))
            .await
    }

    /// A watch follows an inode, so a swapped link or a new folder shows only in the folder above it.
    fn watch(&mut self, mut folders: BTreeSet<PathBuf>) {
        let Some(watcher) = &mut self.watcher else {
            return;
        };
        let path = std::path::absolute(&self.location.path).unwrap_or_default();
        let replaceable = path.ancestors().filter(|step| {
            *step == path
                || !step.is_dir()
                || step.is_symlink()
                || Some(*step) == self.location.watched_root.as_deref()
        });
        folders.extend(
            replaceable
                .filter_map(Path::parent)
                .filter_map(|parent| parent.canonicalize().ok()),
        );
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
