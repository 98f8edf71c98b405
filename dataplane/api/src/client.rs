//! A blocking client.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use thiserror::Error;

use crate::{Failure, Reply, Request, SOCKET_NAME};

#[derive(Debug, Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("cannot reach holdfastd at {}: {cause}; {}", socket.display(), remedy(cause))]
    Connect { socket: PathBuf, cause: io::Error },
    #[error("the connection to holdfastd broke: {0}")]
    Io(#[from] io::Error),
    #[error("holdfastd sent a reply that this client cannot read: {0}")]
    Protocol(#[from] serde_json::Error),
    #[error("{}", .0.message)]
    Failed(Failure),
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "run as the user that runs holdfastd",
        _ => "start it, or give its --run-dir",
    }
}

#[derive(Debug)]
pub struct Client {
    stream: BufReader<UnixStream>,
    /// The last answer has not been read to its end.
    answering: bool,
    line: String,
}

impl Client {
    pub fn connect(run_dir: &Path) -> Result<Self, ClientError> {
        let socket = run_dir.join(SOCKET_NAME);
        match UnixStream::connect(&socket) {
            Ok(stream) => Ok(Self {
                stream: BufReader::with_capacity(1 << 16, stream),
                answering: false,
                line: String::new(),
            }),
            Err(cause) => Err(ClientError::Connect { socket, cause }),
        }
    }

    /// Sends a request and yields its replies as they arrive, without the closing one.
    pub fn request(
        &mut self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Reply, ClientError>> + use<'_>, ClientError> {
        while self.next_reply().is_some() {}
        let mut line = serde_json::to_vec(request)?;
        line.push(b'\n');
        self.stream.get_mut().write_all(&line)?;
        self.answering = true;
        Ok(std::iter::from_fn(|| self.next_reply()))
    }

    /// Sends a request and collects its replies.
    pub fn collect(&mut self, request: &Request) -> Result<Vec<Reply>, ClientError> {
        self.request(request)?.collect()
    }

    pub(crate) fn socket(&self) -> &UnixStream {
        self.stream.get_ref()
    }

    pub(crate) fn next_reply(&mut self) -> Option<Result<Reply, ClientError>> {
        if !std::mem::take(&mut self.answering) {
            return None;
        }
        self.line.clear();
        match self.stream.read_line(&mut self.line) {
            Ok(0) => return Some(Err(io::Error::from(io::ErrorKind::UnexpectedEof).into())),
            Ok(_) => {}
            Err(error) => return Some(Err(error.into())),
        }
        match serde_json::from_str(&self.line) {
            Ok(Reply::Done) => None,
            Ok(Reply::Error(failure)) => Some(Err(ClientError::Failed(failure))),
            reply => {
                self.answering = true;
                Some(reply.map_err(ClientError::from))
            }
        }
    }
}
