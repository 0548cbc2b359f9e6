//! Dials a Redis server or a sentinel, and logs in.

use std::{
    path::PathBuf,
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::{FromRedisValue, RedisConnectionInfo, aio::MultiplexedConnection};

use super::resp::{self, Commands, Reply};
use crate::net::{Address, dial};
use crate::{
    secret::Secret,
    store::node::{PATIENCE, Wire},
    tls::ClientTls,
};

#[derive(Clone, Debug, Default)]
pub(crate) enum Password {
    #[default]
    None,
    /// Taken whole, whatever it holds.
    Exact(Secret),
    /// `password` or `user:password`.
    Combined(Secret),
    /// A file that holds the combined form, and is read at each dial.
    File(PathBuf),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Credentials {
    pub username: Option<String>,
    pub password: Password,
}

impl Credentials {
    /// The arguments of AUTH to try, in order.
    fn candidates(&self) -> Result<Vec<Vec<String>>, String> {
        let password = match &self.password {
            Password::None => return Ok(Vec::new()),
            Password::Exact(secret) | Password::Combined(secret) => secret.clone(),
            Password::File(path) => Secret::read(path).map_err(|error| {
                format!("cannot read the password file {}: {error}", path.display())
            })?,
        };
        let whole = self
            .username
            .iter()
            .cloned()
            .chain([password.expose().to_owned()])
            .collect();
        // A colon usually parts the user from the password, but a password may hold one too.
        let may_hold_user = self.username.is_none() && !matches!(self.password, Password::Exact(_));
        let split = password
            .expose()
            .split_once(':')
            .filter(|_| may_hold_user)
            .map(|(user, password)| match user {
                "" => vec![password.to_owned()],
                _ => vec![user.to_owned(), password.to_owned()],
            });
        Ok(split.into_iter().chain([whole]).collect())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Connector {
    pub credentials: Credentials,
    pub database: u64,
    pub tls: Option<Arc<ClientTls>>,
}

async fn send(wire: &mut Wire, name: &str, arguments: &[String]) -> Result<Option<String>, String> {
    let mut commands = Commands::new(&mut wire.out);
    commands.start(name, arguments.len());
    for argument in arguments {
        commands.bytes(argument.as_bytes());
    }
    let mut replies = Vec::new();
    wire.exchange(1, resp::parse, &mut replies)
        .await
        .map_err(|fault| fault.to_string())?;
    Ok(if let Some(Reply::Error(message)) = replies.pop() {
        Some(message)
    } else {
        None
    })
}

/// Whether an error means that the node takes no writes at all. A script's error holds the code further in.
pub(super) fn is_outage(message: &str) -> bool {
    const CODES: [&str; 8] = [
        "READONLY ",
        "OOM ",
        "NOAUTH ",
        "MISCONF ",
        "LOADING ",
        "MASTERDOWN ",
        "BUSY ",
        "NOREPLICAS ",
    ];
    let inner = message
        .strip_prefix("ERR Error running script")
        .and_then(|rest| rest.rsplit_once(": -"))
        .map_or(message, |(_, inner)| inner);
    CODES.iter().any(|code| inner.starts_with(code))
}

impl Connector {
    /// Sends nothing that a proxy lacks: no HELLO, and no CLIENT.
    pub(super) async fn connect(
        &self,
        address: &Address,
        patience: Duration,
    ) -> Result<Wire, String> {
        let mut wire = Wire::new(dial(address, self.tls.as_deref()).await?, patience);
        self.log_in(&mut wire).await?;
        if self.database != 0
            && let Some(error) = send(&mut wire, "SELECT", &[self.database.to_string()]).await?
        {
            return Err(format!("cannot select database {}: {error}", self.database));
        }
        match send(&mut wire, "PING", &[]).await? {
            Some(error) if error.starts_with("NOAUTH") => {
                Err("it requires authentication, and no password is set (NOAUTH)".into())
            }
            Some(error) if is_outage(&error) || error.contains("max number of clients") => {
                Err(error)
            }
            _ => Ok(wire),
        }
    }

    async fn log_in(&self, wire: &mut Wire) -> Result<(), String> {
        let mut outcome = Ok(());
        for arguments in self.credentials.candidates()? {
            let Some(error) = send(wire, "AUTH", &arguments).await? else {
                return Ok(());
            };
            // The server's own words are left out, since some errors echo the arguments.
            outcome = Err(
                if error.contains("without any password") || error.contains("no password is set") {
                    "authentication failed: a password is set here, but the server has none"
                        .to_owned()
                } else {
                    "authentication failed: wrong password or user name".to_owned()
                },
            );
        }
        outcome
    }
}

/// A connection for questions about the topology, which is opened when first needed.
pub(super) struct Informant {
    pub address: Address,
    connection: Option<MultiplexedConnection>,
}

impl Informant {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            connection: None,
        }
    }

    pub async fn ask<T: FromRedisValue>(
        &mut self,
        connector: &Connector,
        question: &redis::Cmd,
    ) -> Result<T, String> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let stream = connector
                    .connect(&self.address, PATIENCE)
                    .await?
                    .into_stream();
                static OPENING: LazyLock<RedisConnectionInfo> =
                    LazyLock::new(|| RedisConnectionInfo::default().set_skip_set_lib_name());
                let (mut connection, driver) = MultiplexedConnection::new(&OPENING, stream)
                    .await
                    .map_err(|error| error.to_string())?;
                connection.set_response_timeout(PATIENCE);
                tokio::spawn(driver);
                connection
            }
        };
        let answer = question
            .query_async(&mut connection)
            .await
            .map_err(|error| error.to_string())?;
        self.connection = Some(connection);
        Ok(answer)
    }
}
