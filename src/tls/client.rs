//! The client's side of TLS, for stores, rule sources and the trace collector.

use std::{io, sync::Arc};

use rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use tokio_rustls::TlsConnector;

use super::{Identity, TlsFile, files::Reloading, provider};
use crate::stream::Stream;

#[derive(Clone, Debug, Default)]
pub(crate) struct ClientTlsOptions {
    /// Trusted beside the system's roots, as in the reference.
    pub ca: Option<TlsFile>,
    pub identity: Option<Identity>,
    /// Expected in the certificate, in place of the host that was dialled.
    pub server_name: Option<ServerName<'static>>,
    /// The chain is still checked.
    pub skip_name_check: bool,
    pub http2: bool,
}

pub(crate) struct ClientTls {
    config: Reloading<ClientConfig>,
    server_name: Option<ServerName<'static>>,
}

impl ClientTls {
    pub fn new(options: &ClientTlsOptions) -> Result<Arc<Self>, String> {
        let own = options.clone();
        let config = Reloading::new(
            options.identity.as_ref(),
            options.ca.as_ref(),
            Box::new(move || build(&own)),
        )?;
        Ok(Arc::new(Self {
            config,
            server_name: options.server_name.clone(),
        }))
    }

    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.current()
    }

    pub async fn connect(&self, host: &str, stream: Stream) -> io::Result<Stream> {
        let name = self
            .server_name
            .clone()
            .map_or_else(|| ServerName::try_from(host.to_owned()), Ok)
            .map_err(io::Error::other)?;
        Ok(Box::new(
            TlsConnector::from(self.config())
                .connect(name, stream)
                .await?,
        ))
    }
}

fn build(options: &ClientTlsOptions) -> Result<ClientConfig, String> {
    let trusted = options
        .ca
        .as_ref()
        .map(TlsFile::certificates)
        .transpose()?
        .unwrap_or_default();
    let mut roots = RootCertStore::empty();
    if let (Some(file), (0, _)) = (
        &options.ca,
        roots.add_parsable_certificates(trusted.iter().cloned()),
    ) {
        return Err(format!("{file} holds no usable CA"));
    }
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let verifier = Verifier {
        roots,
        trusted,
        skip_name_check: options.skip_name_check,
        algorithms: provider().signature_verification_algorithms,
    };
    let versions = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = versions
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &options.identity {
        Some(identity) => identity.load(|chain, key| builder.with_client_auth_cert(chain, key))?,
        None => builder.with_no_client_auth(),
    };
    config
        .alpn_protocols
        .extend(options.http2.then(|| b"h2".to_vec()));
    Ok(config)
}

/// The usual checks, with two things that Go allows: skipping the name alone, and trusting a self-signed certificate.
#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    trusted: Vec<CertificateDer<'static>>,
    skip_name_check: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        let is_current = || {
            x509_parser::parse_x509_certificate(leaf)
                .is_ok_and(|(_, leaf)| leaf.validity().is_valid())
        };
        if !(self.trusted.iter().any(|trusted| trusted == leaf) && is_current()) {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if !self.skip_name_check {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
