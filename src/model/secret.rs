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
    let (scheme, rest) = url
        .split_once("://")
        .filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphabetic() || c == '+'))
        .unzip();
    let rest = rest.unwrap_or(url);
    // With an `@` after a `?`, either could be part of a password, and nothing is safe to show.
    let rest = if rest
        .find('?')
        .is_some_and(|query| rest[query..].contains('@'))
    {
        "[hidden]"
    } else {
        rest
    };
    // A password may hold any character, so everything up to the last `@` goes.
    let (user, rest) = rest
        .rsplit_once('@')
        .map_or(("", rest), |(_, rest)| ("[hidden]@", rest));
    let scheme = scheme
        .map(|scheme| format!("{scheme}://"))
        .unwrap_or_default();
    format!(
        "{scheme}{user}{}",
        rest.split('?').next().unwrap_or_default()
    )
}
