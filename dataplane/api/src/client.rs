//! A blocking client.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use thiserror::Error;

use crate::rpc::{self, Connection};
use crate::{Failure, FailureKind, Reply, Request, SOCKET_NAME};

#[derive(Debug, Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("cannot reach holdfastd at {}: {cause}; {}", socket.display(), rpc::remedy(cause, "holdfastd"))]
    Connect { socket: PathBuf, cause: io::Error },
    #[error("the connection to holdfastd broke: {0}")]
    Io(#[from] io::Error),
    #[error("holdfastd sent a reply that this client cannot read: {0}")]
    Protocol(#[from] serde_json::Error),
    #[error("{}", .0.message)]
    Failed(Failure),
}

impl rpc::Reply for Reply {
    type Failure = Failure;
    type ClientError = ClientError;

    fn ending(outcome: Result<(), Failure>) -> Self {
        outcome.map_or_else(Self::Error, |()| Self::Done)
    }

    fn invalid(message: String) -> Failure {
        let kind = FailureKind::Invalid;
        Failure { kind, message }
    }

    fn into_item(self) -> Result<Option<Self>, ClientError> {
        match self {
            Self::Done => Ok(None),
            Self::Error(failure) => Err(ClientError::Failed(failure)),
            reply => Ok(Some(reply)),
        }
    }
}

#[derive(Debug)]
pub struct Client(pub(crate) Connection);

impl Client {
    pub fn connect(run_dir: &Path) -> Result<Self, ClientError> {
        let socket = run_dir.join(SOCKET_NAME);
        let connection = UnixStream::connect(&socket).and_then(Connection::new);
        connection
            .map(Self)
            .map_err(|cause| ClientError::Connect { socket, cause })
    }

    /// Sends a request and yields its replies as they arrive, without the closing one.
    pub fn request(
        &mut self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Reply, ClientError>> + use<'_>, ClientError> {
        self.0.answer::<Reply>().for_each(drop);
        self.0.send::<Reply>(request)?;
        self.0.flush()?;
        Ok(self.0.answer())
    }

    /// Sends a request and collects its replies.
    pub fn collect(&mut self, request: &Request) -> Result<Vec<Reply>, ClientError> {
        self.request(request)?.collect()
    }
}
