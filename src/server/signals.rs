//! SIGHUP rereads the rules. SIGTERM and SIGINT stop the server.

use std::{io, sync::Arc};

use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::Notify,
};

pub(super) struct Signals {
    pub reread: Arc<Notify>,
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        let (reread, mut hangup) = (Arc::new(Notify::new()), signal(SignalKind::hangup())?);
        let notified = reread.clone();
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                notified.notify_one();
            }
        });
        Ok(Self {
            reread,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn stop(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
