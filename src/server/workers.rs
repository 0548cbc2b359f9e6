//! A single-threaded runtime on each core. A call costs half of what it does on a work-stealing one.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::runtime::{Builder, Handle};

use crate::rules::LOADER_STACK_BYTES;

/// A runtime on a thread of its own, which runs until the process ends.
pub(super) fn start_thread(name: String) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_stack_size(LOADER_STACK_BYTES)
        .build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

struct Worker {
    runtime: Handle,
    /// The gRPC connections that it serves.
    connections: AtomicUsize,
}

/// They run until the process ends.
pub(crate) struct Workers {
    /// Never empty.
    workers: Vec<Worker>,
    turn: AtomicUsize,
}

impl Workers {
    pub fn start(count: Option<usize>) -> io::Result<Arc<Self>> {
        // This honours both the CPU affinity and the cgroup's quota.
        let count =
            count.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        let start = |index| {
            Ok(Worker {
                runtime: start_thread(format!("worker-{index}"))?,
                connections: AtomicUsize::new(0),
            })
        };
        Ok(Arc::new(Self {
            workers: (0..count).map(start).collect::<io::Result<_>>()?,
            turn: AtomicUsize::new(0),
        }))
    }

    /// The stores' tasks run here, beside the first connection, which then needs no other thread.
    pub fn first(&self) -> &Handle {
        &self.workers[0].runtime
    }

    /// Each worker in turn.
    pub fn next(&self) -> &Handle {
        &self.workers[self.turn.fetch_add(1, Relaxed) % self.workers.len()].runtime
    }

    /// Runs a long-lived connection on the worker that has the fewest.
    pub fn spawn_on_least_busy(
        self: &Arc<Self>,
        connection: impl Future<Output = ()> + Send + 'static,
    ) {
        let index = (0..self.workers.len())
            .min_by_key(|index| self.workers[*index].connections.load(Relaxed))
            .unwrap_or(0);
        self.workers[index].connections.fetch_add(1, Relaxed);
        let workers = self.clone();
        self.workers[index].runtime.spawn(async move {
            connection.await;
            workers.workers[index].connections.fetch_sub(1, Relaxed);
        });
    }

    /// One of the workers that have no connection, if there is any.
    pub fn idle(&self) -> Option<&Handle> {
        let idle = || {
            self.workers
                .iter()
                .filter(|worker| worker.connections.load(Relaxed) == 0)
        };
        let count = Some(idle().count()).filter(|count| *count > 0)?;
        idle()
            .nth(fastrand::usize(..count))
            .map(|worker| &worker.runtime)
    }
}
