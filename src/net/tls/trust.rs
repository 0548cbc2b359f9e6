//! The certificates that one side of a connection trusts.

use std::{path::Path, sync::Arc};

use rustls::{
    CertificateError, Error, RootCertStore,
    client::verify_server_cert_signed_by_trust_anchor,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, UnixTime},
    server::ParsedCertificate,
};
use rustls_native_certs::{load_certs_from_paths, load_native_certs};

use super::{TlsError, TlsFile};

const SYSTEM_BUNDLE: &str = "/etc/ssl/certs/ca-certificates.crt";
const SYSTEM_FOLDER: &str = "/etc/ssl/certs";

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
