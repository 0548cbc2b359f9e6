//! The gRPC listener's side of TLS.

use std::{io, net::IpAddr, sync::Arc};

use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    pki_types::{CertificateDer, UnixTime},
    server::{
        WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use tokio_rustls::TlsAcceptor;
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::{
    KeyPair, TlsError, TlsFile,
    files::{Trust, provider},
    reloading::Reloading,
};
use crate::net::stream::Stream;

pub(crate) struct ServerTls {
    config: Reloading<ServerConfig>,
    client_name: Option<String>,
}

impl ServerTls {
    /// With `client_ca`, clients need a certificate from that CA alone. It must be for
    /// `client_name`, if that is given.
    pub fn new(
        key_pair: &KeyPair,
        client_ca: Option<&TlsFile>,
        client_name: Option<String>,
    ) -> Result<Self, TlsError> {
        let own_key_pair = key_pair.clone();
        let own_ca = client_ca.cloned();
        let rebuild = move || build(&own_key_pair, own_ca.as_ref());
        Ok(Self {
            config: Reloading::new(Some(key_pair), client_ca, rebuild)?,
            client_name,
        })
    }

    pub async fn accept(&self, stream: Stream) -> io::Result<Stream> {
        let acceptor = TlsAcceptor::from(self.config.current());
        let stream = acceptor.accept(stream).await?;
        let (_, session) = stream.get_ref();
        let leaf = session.peer_certificates().and_then(<[_]>::first);
        if let Some(name) = &self.client_name
            && !leaf.is_some_and(|leaf| has_name(leaf, name))
        {
            let cause = format!("the client's certificate is not for GRPC_CLIENT_TLS_SAN, {name}");
            return Err(io::Error::other(cause));
        }
        Ok(Box::new(stream))
    }
}

fn build(key_pair: &KeyPair, client_ca: Option<&TlsFile>) -> Result<ServerConfig, TlsError> {
    let verifier = match client_ca {
        Some(file) => Arc::new(ClientVerifier::new(file)?),
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier);
    let mut config = key_pair.load(|chain, key| builder.with_single_cert(chain, key))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

/// The usual checks, except that a certificate that is itself trusted needs no chain.
#[derive(Debug)]
struct ClientVerifier {
    trust: Trust,
    usual: Arc<dyn ClientCertVerifier>,
}

impl ClientVerifier {
    fn new(file: &TlsFile) -> Result<Self, TlsError> {
        let trust = Trust::from_file(file)?;
        let roots = Arc::new(trust.roots.clone());
        let usual = WebPkiClientVerifier::builder_with_provider(roots, provider())
            .build()
            .map_err(|_| TlsError::NoAuthority(file.clone()))?;
        Ok(Self { trust, usual })
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.trust.holds(leaf, now) {
            return Ok(ClientCertVerified::assertion());
        }
        self.usual.verify_client_cert(leaf, intermediates, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// rustls's own check knows no URIs. It also refuses a wildcard above a single label, which Envoy
/// Gateway issues.
fn has_name(certificate: &[u8], wanted: &str) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return false;
    };
    let Ok(Some(names)) = certificate.subject_alternative_name() else {
        return false;
    };
    names.value.general_names.iter().any(|name| match name {
        GeneralName::DNSName(name) => covers_host(name, wanted),
        GeneralName::URI(uri) => *uri == wanted,
        GeneralName::IPAddress(octets) => match wanted.trim_matches(['[', ']']).parse() {
            Ok(IpAddr::V4(address)) => address.octets() == **octets,
            Ok(IpAddr::V6(address)) => address.octets() == **octets,
            Err(_) => false,
        },
        _ => false,
    })
}

fn covers_host(name: &str, host: &str) -> bool {
    let host = host.trim_end_matches('.');
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(parent), Some((_, hosts_parent))) => parent.eq_ignore_ascii_case(hosts_parent),
        _ => name.eq_ignore_ascii_case(host),
    }
}
