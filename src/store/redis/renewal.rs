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
    trial: Option<AbortOnDropHandle<Option<NewLogin>>>,
}

impl Renewal {
    pub fn new(login: Login) -> Self {
        Self { login, trial: None }
    }

    /// Adds an AUTH if a new password has passed its trial, and otherwise starts any that is due.
    pub fn check(
        &mut self,
        connector: &Connector,
        address: &Address,
        reply_timeout: Duration,
        commands: &mut Commands,
    ) {
        let ended = self.trial.take_if(|trial| trial.is_finished());
        if let Some(Ok(Some(new))) = ended.and_then(FutureExt::now_or_never) {
            self.login = connector.encode_login(commands, new);
        }
        if self.trial.is_none()
            && let Some(secret) = connector.new_password(&self.login)
        {
            let trial = connector
                .clone()
                .try_password(secret, address.clone(), reply_timeout);
            self.trial = Some(AbortOnDropHandle::new(tokio::spawn(trial)));
        }
    }
}
