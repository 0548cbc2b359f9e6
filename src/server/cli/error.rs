//! Why a command failed.

use std::{error::Error, io};

use crate::{
    net::tls::TlsError,
    rules::RuleError,
    server::{error::StartError, settings::Mistakes},
};

/// Its message is printed, and the exit code is then 1.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    /// The arguments are wrong in a way that their parser cannot see.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Settings(#[from] Mistakes),
    #[error(transparent)]
    Request(#[from] crate::Error),
    #[error("the rules did not load:\n{0}")]
    Rules(#[from] RuleError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Start(#[from] StartError),
    /// A running server did not do what was asked.
    #[error("{context} {cause}")]
    Server {
        context: String,
        cause: Box<dyn Error>,
    },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}

impl CommandError {
    /// `context` names the server, and goes before the cause.
    pub fn server(context: String, cause: impl Error + 'static) -> Self {
        Self::Server {
            context,
            cause: Box::new(cause),
        }
    }
}
