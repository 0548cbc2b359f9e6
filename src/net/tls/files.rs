//! Reads keys, and the certificates that one side of a connection shows or trusts.

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    CertificateError, Error, RootCertStore,
    client::verify_server_cert_signed_by_trust_anchor,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};

const SYSTEM_BUNDLE: &str = "/etc/ssl/certs/ca-certificates.crt";
const SYSTEM_FOLDER: &str = "/etc/ssl/certs";

/// Why TLS files cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("{0} cannot be read: {1}")]
    Unreadable(TlsFile, io::Error),
    #[error("{0} must hold certificates in PEM")]
    NoCertificate(TlsFile),
    #[error("{0} must hold an unencrypted private key in PEM")]
    NoKey(TlsFile),
    #[error("{0} holds no usable CA")]
    NoAuthority(TlsFile),
    #[error("{} and {} are not a usable pair: {cause}", key_pair.certificate, key_pair.key)]
    UnusablePair {
        key_pair: Box<KeyPair>,
        cause: rustls::Error,
    },
    #[error("cannot set up TLS: {0}")]
    Setup(#[from] rustls::Error),
}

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
    pub fn new(setting: &str, path: impl Into<PathBuf>) -> Self {
        Self {
            setting: setting.into(),
            path: path.into(),
        }
    }

    pub(super) fn read(&self) -> Result<Vec<u8>, TlsError> {
        std::fs::read(&self.path).map_err(|error| TlsError::Unreadable(self.clone(), error))
    }

    /// Every certificate must be whole, or the chain would have a gap.
    fn chain(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let pem = self.read()?;
        match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
            Ok(chain) if !chain.is_empty() => Ok(chain),
            _ => Err(TlsError::NoCertificate(self.clone())),
        }
    }

    /// As in Go, one damaged certificate does not spoil a bundle of CAs.
    fn bundle(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let pem = self.read()?;
        let bundle: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
        if bundle.is_empty() {
            return Err(TlsError::NoCertificate(self.clone()));
        }
        Ok(bundle)
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        PrivateKeyDer::from_pem_slice(&self.read()?).map_err(|_| TlsError::NoKey(self.clone()))
    }
}

/// A certificate chain and its private key.
#[derive(Clone, Debug)]
pub(crate) struct KeyPair {
    pub certificate: TlsFile,
    pub key: TlsFile,
}

impl KeyPair {
    /// Hands the chain and the key to `install`, which checks that they belong together.
    pub(super) fn load<T>(
        &self,
        install: impl FnOnce(
            Vec<CertificateDer<'static>>,
            PrivateKeyDer<'static>,
        ) -> Result<T, rustls::Error>,
    ) -> Result<T, TlsError> {
        let chain = self.certificate.chain()?;
        let key = self.key.key()?;
        install(chain, key).map_err(|cause| TlsError::UnusablePair {
            key_pair: Box::new(self.clone()),
            cause,
        })
    }
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

#[derive(Debug)]
pub(super) struct Trust {
    pub roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

impl Trust {
    pub fn empty() -> Self {
        Self {
            roots: RootCertStore::empty(),
            certificates: Vec::new(),
        }
    }

    pub fn from_file(file: &TlsFile) -> Result<Self, TlsError> {
        let mut trust = Self::empty();
        trust.add(file.bundle()?);
        if trust.roots.is_empty() {
            return Err(TlsError::NoAuthority(file.clone()));
        }
        Ok(trust)
    }

    pub fn add_system_roots(&mut self) {
        self.add(load_native_certs().certs);
        // In Go, each of the two variables replaces only its own half of the system's roots.
        let is_set = |name| std::env::var_os(name).is_some();
        let other_half = match (is_set("SSL_CERT_FILE"), is_set("SSL_CERT_DIR")) {
            (true, false) => load_certs_from_paths(None, Some(Path::new(SYSTEM_FOLDER))),
            (false, true) => load_certs_from_paths(Some(Path::new(SYSTEM_BUNDLE)), None),
            _ => return,
        };
        self.add(other_half.certs);
    }

    fn add(&mut self, certificates: Vec<CertificateDer<'static>>) {
        self.roots.add_parsable_certificates(certificates.clone());
        self.certificates.extend(certificates);
    }

    /// Whether this very certificate is trusted, and current. Go then asks for no chain, which is
    /// how a self-signed certificate works.
    pub fn holds(&self, leaf: &CertificateDer<'_>, now: UnixTime) -> bool {
        self.certificates.iter().any(|trusted| trusted == leaf) && is_current(leaf, now)
    }
}

/// rustls has no accessor for the dates, but checks them first: before the CA flag (whose error is
/// `Other`), the purpose and the issuer.
fn is_current(certificate: &CertificateDer<'_>, now: UnixTime) -> bool {
    let Ok(parsed) = ParsedCertificate::try_from(certificate) else {
        return false;
    };
    let no_roots = RootCertStore::empty();
    matches!(
        verify_server_cert_signed_by_trust_anchor(&parsed, &no_roots, &[], now, &[]),
        Err(Error::InvalidCertificate(
            CertificateError::Other(_)
                | CertificateError::InvalidPurposeContext { .. }
                | CertificateError::UnknownIssuer
        ))
    )
}
