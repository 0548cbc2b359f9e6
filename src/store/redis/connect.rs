//! Dials a Redis server or a sentinel, and logs in.

use std::time::Duration;

use super::{
    credentials::{Accepted, Credentials, Password},
    resp::{self, Commands, Reply},
};
use crate::{
    model::secret::Secret,
    net::{Address, Dialler},
    store::node::{Class, Fault, Remedy, Wire},
    telemetry::throttled,
};

#[derive(Clone, Default)]
pub(crate) struct Connector {
    pub credentials: Credentials,
    pub database: u64,
    pub dialler: Dialler,
    pub accepted: Accepted,
}

/// The password that a connection has logged in with, if any.
#[derive(Default)]
pub(super) struct Login(Option<Secret>);

/// A password that the server is known to take.
pub(super) struct NewLogin {
    secret: Secret,
    /// Its place among the password's candidates.
    reading: usize,
}

pub(super) const NO_ARGUMENTS: &[&str] = &[];

/// Runs one command, on a connection with nothing in flight.
pub(super) async fn call(
    wire: &mut Wire,
    name: &str,
    arguments: &[impl AsRef<[u8]>],
) -> Result<Reply, Fault> {
    Commands::new(&mut wire.out).add(name, arguments);
    let mut replies = wire.exchange(1, resp::parse).await?;
    replies.pop().ok_or(Fault::Garbled)
}

impl Connector {
    /// Redis may learn a new password later than the file does, so earlier ones are tried too.
    pub(super) async fn connect(
        &self,
        address: &Address,
        reply_timeout: Duration,
    ) -> Result<(Wire, Login), Fault> {
        let (fault, refused) = match self.credentials.secret() {
            Ok(secret) => match self
                .connect_with(secret.clone(), address, reply_timeout)
                .await
            {
                Err(fault @ Fault::Refused(_)) => (fault, secret),
                outcome => return outcome,
            },
            Err(unreadable) => (unreadable, None),
        };
        for earlier in self.accepted.other_than(refused.as_ref()) {
            match self
                .connect_with(Some(earlier), address, reply_timeout)
                .await
            {
                Err(Fault::Refused(_)) => {}
                outcome => return outcome,
            }
        }
        Err(fault)
    }

    /// Sends nothing that a proxy lacks: no HELLO, and no CLIENT.
    async fn connect_with(
        &self,
        secret: Option<Secret>,
        address: &Address,
        reply_timeout: Duration,
    ) -> Result<(Wire, Login), Fault> {
        let dial = || Wire::dial(address, &self.dialler, reply_timeout);
        let mut wire = dial().await?;
        let Some(secret) = secret else {
            self.greet(&mut wire).await?;
            return Ok((wire, Login(None)));
        };
        let Err(fault) = self.log_in(&mut wire, &secret).await else {
            self.greet(&mut wire).await?;
            return Ok((wire, Login(Some(secret))));
        };
        let is_optional = matches!(self.credentials.password, Password::Optional(_));
        if !is_optional || matches!(fault, Fault::Stalled(_)) {
            return Err(fault);
        }
        // twemproxy hangs up on a user name.
        if fault.is_hang_up() {
            wire = dial().await?;
        }
        self.greet(&mut wire).await.map_err(|_| fault)?;
        throttled!(
            warn,
            "Redis at {address} refuses the password but needs none, so none is used"
        );
        Ok((wire, Login(None)))
    }

    async fn greet(&self, wire: &mut Wire) -> Result<(), Fault> {
        if self.database != 0 {
            let database = self.database.to_string();
            if let Reply::Error(words) = call(wire, "SELECT", &[&database]).await? {
                return Err(Fault::Refused(format!(
                    "cannot select database {database}: {words}"
                )));
            }
        }
        let Reply::Error(words) = call(wire, "PING", NO_ARGUMENTS).await? else {
            return Ok(());
        };
        match Class::of_redis(&words).remedy {
            Remedy::LogIn => Err(Fault::Refused(format!(
                "it requires authentication, and no password is set: {words}"
            ))),
            Remedy::Reconnect => Err(Fault::Refused(words)),
            _ => Ok(()),
        }
    }

    /// Returns which of the password's readings the server has taken.
    async fn log_in(&self, wire: &mut Wire, secret: &Secret) -> Result<usize, Fault> {
        let mut first_refusal = None;
        for (reading, arguments) in self.credentials.candidates(secret).into_iter().enumerate() {
            let Reply::Error(words) = call(wire, "AUTH", &arguments).await? else {
                self.accepted.note(secret);
                return Ok(reading);
            };
            let cause = match Class::of_redis(&words).remedy {
                Remedy::Reconnect => return Err(Fault::Refused(words)),
                Remedy::LogIn => format!("wrong password or user name: {words}"),
                _ => without_secrets(&words, &arguments),
            };
            first_refusal.get_or_insert(cause);
        }
        let cause = first_refusal.unwrap_or_default();
        Err(Fault::Refused(format!("authentication failed: {cause}")))
    }

    /// What the password file holds, if that is not what `login` used.
    pub(super) fn new_password(&self, login: &Login) -> Option<Secret> {
        let Password::File(_) = self.credentials.password else {
            return None;
        };
        let secret = match self.credentials.secret() {
            Ok(secret) => secret?,
            Err(fault) => {
                throttled!(warn, "{fault}");
                return None;
            }
        };
        let is_used = login
            .0
            .as_ref()
            .is_some_and(|used| used.matches(secret.expose()));
        // An empty file is in the middle of being written.
        (!is_used && !secret.expose().is_empty()).then_some(secret)
    }

    /// Tries a new password on a connection of its own. Redis may learn it later than the file does,
    /// and a proxy logs a connection out when it fails to log in.
    pub(super) async fn try_password(
        self,
        secret: Secret,
        address: Address,
        reply_timeout: Duration,
    ) -> Option<NewLogin> {
        let tried = async {
            let mut wire = Wire::dial(&address, &self.dialler, reply_timeout).await?;
            self.log_in(&mut wire, &secret).await
        };
        match tried.await {
            Ok(reading) => Some(NewLogin { secret, reading }),
            Err(cause) => {
                throttled!(
                    warn,
                    "Redis refuses the new password, so the old one stays: {cause}"
                );
                None
            }
        }
    }

    /// Adds the AUTH to a pipeline. The commands around it need not wait for its reply.
    pub(super) fn encode_login(&self, commands: &mut Commands, new: NewLogin) -> Login {
        if let Some(arguments) = self.credentials.candidates(&new.secret).get(new.reading) {
            commands.add("AUTH", arguments);
        }
        tracing::info!("logged in to Redis with the new password");
        Login(Some(new.secret))
    }
}

/// An error that we do not know may echo the command's arguments, whole or cut short.
fn without_secrets(words: &str, arguments: &[&str]) -> String {
    let (words, _) = words.split_once(", with args").unwrap_or((words, ""));
    match arguments.last() {
        Some(password) if !password.is_empty() => words.replace(password, "[hidden]"),
        _ => words.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::without_secrets;

    #[test]
    fn an_error_does_not_echo_the_password() {
        let echo = "ERR unknown command 'AUTH', with args beginning with: 'sec";
        assert_eq!(
            without_secrets(echo, &["secret"]),
            "ERR unknown command 'AUTH'"
        );
        assert_eq!(
            without_secrets("bad: secret", &["user", "secret"]),
            "bad: [hidden]"
        );
    }
}
