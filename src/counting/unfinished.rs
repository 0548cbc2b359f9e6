//! Carries on with a call whose caller has its verdict already, or has left.
//!
//! Envoy does not wait for the charges that it sends when a stream is done, so a call that has been
//! received is charged whatever becomes of its caller.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

pub(crate) use self::background::Background;
use super::Call;
use crate::store::Settling;

/// A call's work with the store. If it is dropped before its end, it moves to the background.
pub(super) struct Unfinished<'a, H: Send + 'static> {
    /// The work, and what is to be held until it ends.
    rest: Option<(Settling<'static>, H)>,
    call: &'a Arc<Call>,
    background: Option<&'a Background>,
}

impl<'a, H: Send + 'static> Unfinished<'a, H> {
    pub fn new(
        work: impl Future<Output = ()> + Send + 'static,
        held: H,
        call: &'a Arc<Call>,
        background: Option<&'a Background>,
    ) -> Self {
        Self {
            rest: Some((Box::pin(work), held)),
            call,
            background,
        }
    }

    pub async fn run_until(&mut self, deadline: impl Future<Output = ()>) {
        let mut deadline = pin!(deadline);
        poll_fn(|cx| {
            if let Some((work, _)) = &mut self.rest
                && work.as_mut().poll(cx).is_pending()
            {
                return deadline.as_mut().poll(cx);
            }
            self.rest = None;
            Poll::Ready(())
        })
        .await;
    }
}

impl<H: Send + 'static> Drop for Unfinished<'_, H> {
    fn drop(&mut self) {
        if let (Some((work, held)), Some(background)) = (self.rest.take(), self.background) {
            background.finish(work, self.call.clone(), held);
        }
    }
}

#[cfg(feature = "redis")]
mod background {
    use std::{sync::Arc, time::Duration};

    use tokio::runtime::Handle;
    use tokio_util::task::TaskTracker;

    use crate::{counting::Call, store::Settling};

    /// How long after its start a call may wait for the store with no caller. A node that is silent
    /// for this long is down anyway.
    const LONGEST_WAIT: Duration = Duration::from_secs(1);

    /// The end of a lease is sent again this often, for half a minute, and then left to expire.
    const RESEND_PAUSE: Duration = Duration::from_millis(250);
    const MOST_RESENDS: u32 = 120;
    /// With so many tasks, nothing more is sent again.
    const MOST_TASKS: usize = 50_000;

    #[derive(Clone)]
    pub(crate) struct Background {
        runtime: Handle,
        tasks: TaskTracker,
    }

    impl Background {
        /// Its work runs on the current runtime.
        pub fn new() -> Self {
            let tasks = TaskTracker::new();
            // A closed tracker takes tasks all the same, and `wait` ends whenever it is empty.
            tasks.close();
            Self {
                runtime: Handle::current(),
                tasks,
            }
        }

        pub(super) fn finish(
            &self,
            work: Settling<'static>,
            call: Arc<Call>,
            held: impl Send + 'static,
        ) {
            let waited = call.slots().next().map_or(0, |slot| {
                slot.charge.clock.steady().saturating_sub(call.began())
            });
            let left = LONGEST_WAIT.saturating_sub(Duration::from_micros(waited));
            let finishing = async move {
                let has_ended = tokio::time::timeout(left, work).await.is_ok();
                if !has_ended || call.slots().any(|slot| slot.outcome().is_err()) {
                    metrics::counter!("headgate_expired_calls_total").increment(1);
                }
                drop(held);
            };
            self.tasks.spawn_on(finishing, &self.runtime);
        }

        pub(in crate::counting) fn run(&self, work: Settling<'static>) {
            self.tasks.spawn_on(work, &self.runtime);
        }

        /// Waits before something is sent again. `false` means that it is to be given up.
        pub(in crate::counting) async fn pause(&self, attempt: u32) -> bool {
            if attempt >= MOST_RESENDS || self.tasks.len() > MOST_TASKS {
                return false;
            }
            let pause = {
                let _current = self.runtime.enter();
                tokio::time::sleep(RESEND_PAUSE)
            };
            pause.await;
            true
        }

        pub(in crate::counting) async fn drain(&self) {
            self.tasks.wait().await;
        }
    }
}

/// Without a store on the network, there is no runtime and nothing to finish.
#[cfg(not(feature = "redis"))]
mod background {
    use std::sync::Arc;

    use crate::{counting::Call, store::Settling};

    #[derive(Clone)]
    pub(crate) enum Background {}

    impl Background {
        pub(super) fn finish(&self, _: Settling<'static>, _: Arc<Call>, _: impl Send + 'static) {}

        pub(in crate::counting) fn run(&self, _: Settling<'static>) {}

        pub(in crate::counting) async fn pause(&self, _: u32) -> bool {
            false
        }

        pub(in crate::counting) async fn drain(&self) {}
    }
}
