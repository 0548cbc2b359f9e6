//! The variables that name TLS files.

use std::sync::Arc;

use rustls::pki_types::ServerName;

use super::env::Env;
use crate::net::tls::{ClientTls, ClientTlsOptions, KeyPair, TlsFile};

impl Env {
    pub(super) fn tls_file(&mut self, name: &str) -> Option<TlsFile> {
        self.optional(name).map(|path| TlsFile {
            setting: name.into(),
            path: path.into(),
        })
    }

    pub(super) fn key_pair(&mut self, certificate_name: &str, key_name: &str) -> Option<KeyPair> {
        match (self.tls_file(certificate_name), self.tls_file(key_name)) {
            (Some(certificate), Some(key)) => return Some(KeyPair { certificate, key }),
            (Some(file), None) | (None, Some(file)) => self.mistake(format!(
                "{file} is set alone; {certificate_name} and {key_name} go together"
            )),
            (None, None) => {}
        }
        None
    }

    pub(super) fn server_name(&mut self, name: &str) -> Option<ServerName<'static>> {
        self.parsed(name, "", "a host name or an IP address", |text| {
            text.to_owned().try_into().ok()
        })
    }

    /// The usual `_CACERT`, `_CLIENT_CERT` and `_CLIENT_KEY`.
    pub(super) fn tls_files(&mut self, prefix: &str) -> ClientTlsOptions {
        ClientTlsOptions {
            ca: self.tls_file(&format!("{prefix}_CACERT")),
            key_pair: self.key_pair(
                &format!("{prefix}_CLIENT_CERT"),
                &format!("{prefix}_CLIENT_KEY"),
            ),
            ..ClientTlsOptions::default()
        }
    }

    /// The files are read now, so that a wrong path stops the start.
    pub(super) fn client_tls(&mut self, options: &ClientTlsOptions) -> Option<Arc<ClientTls>> {
        let loaded = self.is_active().then(|| ClientTls::new(options))?;
        self.accept(loaded)
    }
}
