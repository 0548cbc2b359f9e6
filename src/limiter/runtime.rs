//! Timers and background tasks. A limiter in memory may have neither.

pub(super) use self::tasks::*;

#[cfg(feature = "redis")]
mod tasks {
    use std::time::Duration;

    use tokio::runtime::Handle;
    pub use tokio::time::{Instant, sleep_until};
    use tokio_util::task::TaskTracker;

    #[derive(Clone)]
    pub struct Runtime {
        handle: Handle,
        tasks: TaskTracker,
    }

    impl Runtime {
        pub fn current() -> Self {
            Self::on(Handle::current())
        }

        /// The same runtime, for tasks that are drained apart.
        pub fn apart(&self) -> Self {
            Self::on(self.handle.clone())
        }

        fn on(handle: Handle) -> Self {
            let tasks = TaskTracker::new();
            // A closed tracker takes tasks all the same, and `wait` ends whenever it is empty.
            tasks.close();
            Self { handle, tasks }
        }

        pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
            self.tasks.spawn_on(work, &self.handle);
        }

        /// It works on any thread.
        pub fn sleep(&self, time: Duration) -> impl Future<Output = ()> + use<> {
            let _current = self.handle.enter();
            tokio::time::sleep(time)
        }

        pub async fn drain(&self) {
            self.tasks.wait().await;
        }
    }
}

#[cfg(not(feature = "redis"))]
mod tasks {
    pub use std::time::Instant;
    use std::{
        future::{Pending, pending},
        time::Duration,
    };

    pub fn sleep_until(_: Instant) -> Pending<()> {
        pending()
    }

    #[derive(Clone)]
    pub enum Runtime {}

    impl Runtime {
        pub fn apart(&self) -> Self {
            self.clone()
        }

        pub fn spawn(&self, _: impl Future<Output = ()> + Send + 'static) {}

        pub fn sleep(&self, _: Duration) -> Pending<()> {
            pending()
        }

        pub async fn drain(&self) {}
    }
}
