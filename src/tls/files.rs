//! Reads certificates and keys, and reads them again when they change.

use std::{
    fmt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

/// A flood of handshakes must not become a flood of reads.
const RECHECK_AFTER: Duration = Duration::from_millis(100);

/// A path, and the setting that named it.
#[derive(Clone, Debug)]
pub(crate) struct TlsFile {
    pub setting: String,
    pub path: PathBuf,
}

impl fmt::Display for TlsFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={:?}", self.setting, self.path)
    }
}

impl TlsFile {
    fn read(&self) -> Result<Vec<u8>, String> {
        std::fs::read(&self.path).map_err(|error| format!("{self} cannot be read: {error}"))
    }

    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, String> {
        let certificates = CertificateDer::pem_slice_iter(&self.read()?)
            .collect::<Result<Vec<_>, _>>()
            .ok();
        certificates
            .filter(|all| !all.is_empty())
            .ok_or_else(|| format!("{self} must hold certificates in PEM"))
    }
}

/// A certificate chain and its private key.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub certificate: TlsFile,
    pub key: TlsFile,
}

impl Identity {
    /// Hands the chain and the key to `install`, which checks that they belong together.
    pub(super) fn load<T>(
        &self,
        install: impl FnOnce(
            Vec<CertificateDer<'static>>,
            PrivateKeyDer<'static>,
        ) -> Result<T, rustls::Error>,
    ) -> Result<T, String> {
        let key = PrivateKeyDer::from_pem_slice(&self.key.read()?)
            .map_err(|_| format!("{} must hold an unencrypted private key in PEM", self.key));
        install(self.certificate.certificates()?, key?).map_err(|error| {
            format!(
                "{} and {} are not a usable pair: {error}",
                self.certificate, self.key
            )
        })
    }
}

type Build<T> = Box<dyn Fn() -> Result<T, String> + Send + Sync>;

/// A value built from files. They are compared when it is asked for, so no watcher can miss a change.
pub(super) struct Reloading<T> {
    files: Vec<TlsFile>,
    build: Build<T>,
    state: Mutex<State<T>>,
}

struct State<T> {
    value: Arc<T>,
    contents: Vec<Option<Vec<u8>>>,
    checked: Instant,
}

fn contents(files: &[TlsFile]) -> Vec<Option<Vec<u8>>> {
    files.iter().map(|file| file.read().ok()).collect()
}

impl<T> Reloading<T> {
    pub fn new(
        identity: Option<&Identity>,
        authority: Option<&TlsFile>,
        build: Build<T>,
    ) -> Result<Self, String> {
        let files: Vec<_> = identity
            .into_iter()
            .flat_map(|identity| [&identity.certificate, &identity.key])
            .chain(authority)
            .cloned()
            .collect();
        let contents = contents(&files);
        Ok(Self {
            state: Mutex::new(State {
                value: Arc::new(build()?),
                contents,
                checked: Instant::now(),
            }),
            files,
            build,
        })
    }

    pub fn current(&self) -> Arc<T> {
        let mut state = self.state.lock();
        if state.checked.elapsed() > RECHECK_AFTER {
            state.checked = Instant::now();
            let contents = contents(&self.files);
            if contents != state.contents {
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
        state.value.clone()
    }
}
