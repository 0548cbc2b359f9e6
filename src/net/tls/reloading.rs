//! A TLS configuration that is built again when its files change.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{KeyPair, TlsError, TlsFile};

/// A flood of handshakes must not become a flood of reads.
const RECHECK_AFTER: Duration = Duration::from_millis(100);

/// The files are compared when the value is asked for, so no watcher can miss a change.
pub(super) struct Reloading<T> {
    files: Vec<TlsFile>,
    build: Box<dyn Fn() -> Result<T, TlsError> + Send + Sync>,
    state: Mutex<Built<T>>,
}

struct Built<T> {
    value: Arc<T>,
    contents: Vec<Option<Vec<u8>>>,
    checked: Instant,
}

fn contents(files: &[TlsFile]) -> Vec<Option<Vec<u8>>> {
    files.iter().map(|file| file.read().ok()).collect()
}

impl<T> Reloading<T> {
    pub fn new(
        key_pair: Option<&KeyPair>,
        authority: Option<&TlsFile>,
        build: impl Fn() -> Result<T, TlsError> + Send + Sync + 'static,
    ) -> Result<Self, TlsError> {
        let mut files = Vec::from_iter(authority.cloned());
        if let Some(key_pair) = key_pair {
            files.extend([key_pair.certificate.clone(), key_pair.key.clone()]);
        }
        // Read before building, so that a change in between is seen at the next check.
        let contents = contents(&files);
        let state = Built {
            value: Arc::new(build()?),
            contents,
            checked: Instant::now(),
        };
        Ok(Self {
            files,
            build: Box::new(build),
            state: Mutex::new(state),
        })
    }

    pub fn current(&self) -> Arc<T> {
        let mut state = self.state.lock();
        if state.checked.elapsed() > RECHECK_AFTER {
            state.checked = Instant::now();
            self.reload_if_changed(&mut state);
        }
        state.value.clone()
    }

    fn reload_if_changed(&self, state: &mut Built<T>) {
        let contents = contents(&self.files);
        if contents == state.contents {
            return;
        }
        state.contents = contents;
        match (self.build)() {
            Ok(value) => {
                tracing::info!("reloaded the TLS files");
                state.value = Arc::new(value);
            }
            Err(cause) => {
                metrics::counter!("headgate_tls_reload_errors_total").increment(1);
                tracing::warn!("keeping the previous TLS files: {cause}");
            }
        }
    }
}
