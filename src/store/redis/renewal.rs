//! Logs a live connection in again when the password file changes, without pausing its commands.

use std::time::Duration;

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::{
    connect::{Connector, Login, NewLogin},
    resp::Commands,
};
use crate::net::Address;

#[derive(Default)]
pub(super) struct Renewal {
    login: Login,
    test: Option<AbortOnDropHandle<Option<NewLogin>>>,
}

impl Renewal {
    pub fn new(login: Login) -> Self {
        Self { login, test: None }
    }

    /// Adds an AUTH if a new password has passed its test, and otherwise starts any that is due.
    pub fn check(
        &mut self,
        connector: &Connector,
        address: &Address,
        reply_timeout: Duration,
        commands: &mut Commands,
    ) {
        let ended = self.test.take_if(|test| test.is_finished());
        if let Some(Ok(Some(new))) = ended.and_then(FutureExt::now_or_never) {
            self.login = connector.encode_login(commands, new);
        }
        if self.test.is_none()
            && let Some(secret) = connector.new_password(&self.login)
        {
            let test = connector
                .clone()
                .try_password(secret, address.clone(), reply_timeout);
            self.test = Some(AbortOnDropHandle::new(tokio::spawn(test)));
        }
    }
}
