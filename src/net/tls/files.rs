//! Reads certificates and keys.

use std::{fmt, io, path::PathBuf};

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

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
    pub(super) fn bundle(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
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
