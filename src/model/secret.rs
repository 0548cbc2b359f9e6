//! Text that must not reach a log, an error or a page.

use std::{fmt, io, path::Path};

use sha2::{Digest, Sha256};

#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// A file's text, without the line break that editors and `echo` add.
    pub fn read(path: &Path) -> io::Result<Self> {
        Ok(Self::new(
            std::fs::read_to_string(path)?.trim_end_matches(['\r', '\n']),
        ))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares digests, so the time taken tells nothing of the secret.
    pub fn matches(&self, offered: &str) -> bool {
        let digest = |text: &str| Sha256::digest(text);
        digest(&self.0) == digest(offered)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[hidden]")
    }
}

/// A URL, or a list of them, without the user, the password and the query.
pub(crate) fn redact_url(url: &str) -> String {
    let is_scheme = |text: &str| text.chars().all(|c| c.is_ascii_alphabetic() || c == '+');
    let (scheme, rest) = match url.split_once("://") {
        Some((scheme, rest)) if is_scheme(scheme) => (format!("{scheme}://"), rest),
        _ => (String::new(), url),
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    // With an `@` after a `?`, either could be part of a password, and nothing is safe to show.
    if query.contains('@') {
        return format!("{scheme}[hidden]");
    }
    // A password may hold any character, so everything up to the last `@` goes.
    match rest.rsplit_once('@') {
        Some((_, rest)) => format!("{scheme}[hidden]@{rest}"),
        None => format!("{scheme}{rest}"),
    }
}
