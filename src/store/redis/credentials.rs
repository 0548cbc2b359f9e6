//! The user and the password, and the ways to read them.

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;

use crate::{model::secret::Secret, store::node::Fault};

#[derive(Clone, Debug, Default)]
pub(crate) enum Password {
    #[default]
    None,
    /// Taken whole, whatever it holds.
    Exact(Secret),
    /// Taken whole, but perhaps meant for another program. A Redis that needs none is used without.
    Optional(Secret),
    /// `password` or `user:password`.
    Combined(Secret),
    /// A file that holds the combined form, and may change.
    File(PathBuf),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Credentials {
    pub username: Option<String>,
    pub password: Password,
}

/// The file's passwords that Redis took last, the newest first. Nodes may learn a new one at
/// different times, so two are kept.
#[derive(Clone, Default)]
pub(crate) struct Accepted(Arc<Mutex<Vec<Secret>>>);

impl Accepted {
    pub(super) fn note(&self, secret: &Secret) {
        let mut accepted = self.0.lock();
        if !accepted.iter().any(|known| known.matches(secret.expose())) {
            accepted.truncate(1);
            accepted.insert(0, secret.clone());
        }
    }

    pub(super) fn other_than(&self, refused: Option<&Secret>) -> Vec<Secret> {
        let mut accepted = self.0.lock().clone();
        accepted.retain(|known| !refused.is_some_and(|it| it.matches(known.expose())));
        accepted
    }
}

impl Credentials {
    /// The password as it is now.
    pub(super) fn secret(&self) -> Result<Option<Secret>, Fault> {
        match &self.password {
            Password::None => Ok(None),
            Password::Exact(secret) | Password::Optional(secret) | Password::Combined(secret) => {
                Ok(Some(secret.clone()))
            }
            Password::File(path) => Secret::read(path).map(Some).map_err(|error| {
                let path = path.display();
                Fault::Unreachable(format!("cannot read the password file {path}: {error}"))
            }),
        }
    }

    /// The arguments of AUTH to try, in order.
    pub(super) fn candidates<'a>(&'a self, secret: &'a Secret) -> Vec<Vec<&'a str>> {
        let whole = secret.expose();
        let username = self.username.as_deref();
        if !matches!(self.password, Password::Combined(_) | Password::File(_)) {
            return vec![username.into_iter().chain([whole]).collect()];
        }
        // A colon usually parts the user from the password, but a password may hold one too.
        let mut candidates = match whole.split_once(':') {
            None => vec![vec![whole]],
            Some(("", password)) => vec![vec![password], vec![whole]],
            Some((user, password)) => vec![vec![user, password], vec![whole]],
        };
        if let Some(username) = username {
            let is_repeated = whole
                .split_once(':')
                .is_some_and(|(user, _)| user == username);
            candidates.insert(usize::from(is_repeated), vec![username, whole]);
        }
        candidates
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tried(username: Option<&str>, combined: &str) -> Vec<String> {
        let secret = Secret::new(combined);
        let credentials = Credentials {
            username: username.map(str::to_owned),
            password: Password::Combined(secret.clone()),
        };
        let candidates = credentials.candidates(&secret);
        candidates.iter().map(|words| words.join(" ")).collect()
    }

    #[test]
    fn the_likeliest_reading_of_a_combined_password_is_tried_first() {
        assert_eq!(tried(None, "p"), ["p"]);
        assert_eq!(tried(None, ":p"), ["p", ":p"]);
        assert_eq!(tried(None, "u:p"), ["u p", "u:p"]);
        assert_eq!(tried(Some("u"), "p"), ["u p", "p"]);
        assert_eq!(tried(Some("u"), "u:p"), ["u p", "u u:p", "u:p"]);
        assert_eq!(tried(Some("u"), "a:b"), ["u a:b", "a b", "a:b"]);
    }
}
