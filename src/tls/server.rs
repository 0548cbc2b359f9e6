//! The gRPC listener's side of TLS.

use std::{io, net::IpAddr, sync::Arc};

use rustls::{RootCertStore, ServerConfig, server::WebPkiClientVerifier};
use tokio_rustls::TlsAcceptor;
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::{Identity, TlsFile, files::Reloading, provider};
use crate::stream::Stream;

pub(crate) struct ServerTls {
    config: Reloading<ServerConfig>,
    client_name: Option<String>,
}

impl ServerTls {
    /// With `client_ca`, clients need a certificate from that CA alone, and one for `client_name` if that is given.
    pub fn new(
        identity: &Identity,
        client_ca: Option<&TlsFile>,
        client_name: Option<String>,
    ) -> Result<Self, String> {
        let files = (identity.clone(), client_ca.cloned());
        let config = Reloading::new(
            Some(identity),
            client_ca,
            Box::new(move || build(&files.0, files.1.as_ref())),
        )?;
        Ok(Self {
            config,
            client_name,
        })
    }

    pub async fn accept(&self, stream: Stream) -> io::Result<Stream> {
        let stream = TlsAcceptor::from(self.config.current())
            .accept(stream)
            .await?;
        let leaf = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(<[_]>::first);
        match &self.client_name {
            Some(name) if !leaf.is_some_and(|leaf| has_name(leaf, name)) => Err(io::Error::other(
                format!("the client's certificate is not for GRPC_CLIENT_TLS_SAN, {name}"),
            )),
            _ => Ok(Box::new(stream)),
        }
    }
}

fn build(identity: &Identity, client_ca: Option<&TlsFile>) -> Result<ServerConfig, String> {
    let verifier = match client_ca {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(file) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(file.certificates()?);
            WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider())
                .build()
                .map_err(|error| format!("{file} holds no usable CA: {error}"))?
        }
    };
    let mut config = identity.load(|chain, key| {
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
    })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

/// rustls's own check refuses a wildcard above a single label, which Envoy Gateway issues, and knows no URIs.
fn has_name(certificate: &[u8], wanted: &str) -> bool {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else {
        return false;
    };
    let Ok(Some(names)) = certificate.subject_alternative_name() else {
        return false;
    };
    names.value.general_names.iter().any(|name| match name {
        GeneralName::DNSName(name) => {
            let parents = name.strip_prefix("*.").zip(wanted.split_once('.'));
            name.eq_ignore_ascii_case(wanted)
                || parents.is_some_and(|(parent, (_, own))| parent.eq_ignore_ascii_case(own))
        }
        GeneralName::URI(uri) => *uri == wanted,
        GeneralName::IPAddress(octets) => match wanted.parse() {
            Ok(IpAddr::V4(address)) => address.octets() == **octets,
            Ok(IpAddr::V6(address)) => address.octets() == **octets,
            Err(_) => false,
        },
        _ => false,
    })
}
