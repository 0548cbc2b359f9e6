//! The client's side of TLS, for stores, rule sources and the trace collector.

use std::{io, sync::Arc};

use rustls::{
    ClientConfig, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use tokio_rustls::TlsConnector;

use super::{
    KeyPair, TlsError, TlsFile,
    files::{Trust, provider},
    reloading::Reloading,
};
use crate::net::stream::Stream;

#[derive(Clone, Debug, Default)]
pub(crate) struct ClientTlsOptions {
    /// Trusted beside the system's roots, as in the reference.
    pub ca: Option<TlsFile>,
    pub key_pair: Option<KeyPair>,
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
    pub fn new(options: &ClientTlsOptions) -> Result<Arc<Self>, TlsError> {
        let own = options.clone();
        let rebuild = move || build(&own);
        let config = Reloading::new(options.key_pair.as_ref(), options.ca.as_ref(), rebuild)?;
        Ok(Arc::new(Self {
            config,
            server_name: options.server_name.clone(),
        }))
    }

    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.current()
    }

    pub async fn connect(&self, host: &str, stream: Stream) -> io::Result<Stream> {
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        let connector = TlsConnector::from(self.config());
        Ok(Box::new(connector.connect(name, stream).await?))
    }
}

fn build(options: &ClientTlsOptions) -> Result<ClientConfig, TlsError> {
    let mut trust = match &options.ca {
        Some(file) => Trust::from_file(file)?,
        None => Trust::empty(),
    };
    trust.add_system_roots();
    let verifier = ServerVerifier {
        trust,
        skip_name_check: options.skip_name_check,
        algorithms: provider().signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &options.key_pair {
        Some(key_pair) => key_pair.load(|chain, key| builder.with_client_auth_cert(chain, key))?,
        None => builder.with_no_client_auth(),
    };
    if options.http2 {
        config.alpn_protocols = vec![b"h2".to_vec()];
    }
    Ok(config)
}

/// rustls takes no wildcard above a single label, and Envoy Gateway issues `*.NAMESPACE`.
#[cfg(feature = "server")]
fn has_wildcard_for(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    let ServerName::DnsName(name) = name else {
        return false;
    };
    let Some((_, parent)) = name.as_ref().split_once('.') else {
        return false;
    };
    let Ok((_, certificate)) = x509_parser::parse_x509_certificate(leaf) else {
        return false;
    };
    let names = certificate.subject_alternative_name().ok().flatten();
    let mut names = names.iter().flat_map(|it| &it.value.general_names);
    names.any(|stated| match stated {
        x509_parser::extensions::GeneralName::DNSName(stated) => stated
            .strip_prefix("*.")
            .is_some_and(|rest| rest.eq_ignore_ascii_case(parent)),
        _ => false,
    })
}

#[cfg(not(feature = "server"))]
fn has_wildcard_for(_: &CertificateDer<'_>, _: &ServerName<'_>) -> bool {
    false
}

/// The usual checks, with three things that Go allows: any wildcard, skipping the name alone, and
/// needing no chain for a certificate that is itself trusted.
#[derive(Debug)]
struct ServerVerifier {
    trust: Trust,
    skip_name_check: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(leaf)?;
        if !self.trust.holds(leaf, now) {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.trust.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
        }
        if !self.skip_name_check && !has_wildcard_for(leaf, name) {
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
