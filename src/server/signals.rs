//! SIGHUP rereads the rules. SIGTERM and SIGINT stop the server.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// Each caller hears of every SIGHUP.
pub(super) fn hangups() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}

pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn install() -> io::Result<Self> {
        // The handler stays, so SIGHUP does not end a server that has nothing to reread.
        _ = hangups()?;
        Ok(Self {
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
