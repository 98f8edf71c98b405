//! A blocking client.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use holdfast_api::rpc::{self, Connection};
use thiserror::Error;

use crate::{Failure, FailureKind, Reply, Request, SOCKET_NAME, Status};

/// How many changes may be unanswered. The daemon holds that many answers for a client that is
/// still writing; beyond that, each side could come to wait for the other.
pub const PIPELINE_DEPTH: usize = 4096;

#[derive(Debug, Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("cannot reach holdfast-rib at {}: {cause}; {}", socket.display(), rpc::remedy(cause, "holdfast-rib"))]
    Connect { socket: PathBuf, cause: io::Error },
    #[error("the connection to holdfast-rib broke: {0}")]
    Io(#[from] io::Error),
    #[error("holdfast-rib sent a reply that this client cannot read: {0}")]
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

/// Use [`request`](Self::request) for one thing at a time. For a bulk load, call
/// [`send`](Self::send) for each route, and [`finish`](Self::finish) whenever
/// [`unanswered`](Self::unanswered) reaches [`PIPELINE_DEPTH`], and for the rest at the end.
#[derive(Debug)]
pub struct Client(Connection);

impl Client {
    pub fn connect(run_dir: &Path) -> Result<Self, ClientError> {
        let socket = run_dir.join(SOCKET_NAME);
        let connection = UnixStream::connect(&socket).and_then(Connection::new);
        connection
            .map(Self)
            .map_err(|cause| ClientError::Connect { socket, cause })
    }

    /// Sends a request and yields its replies as they arrive, without the closing one. Answers to
    /// earlier requests that were not read are dropped.
    pub fn request(
        &mut self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Reply, ClientError>> + use<'_>, ClientError> {
        while self.unanswered() > 0 {
            match self.finish() {
                Ok(()) | Err(ClientError::Failed(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.send(request)?;
        Ok(self.answer())
    }

    /// Sends a request and collects its replies.
    pub fn collect(&mut self, request: &Request) -> Result<Vec<Reply>, ClientError> {
        self.request(request)?.collect()
    }

    pub fn status(&mut self) -> Result<Status, ClientError> {
        match self.collect(&Request::Status)?.pop() {
            Some(Reply::Status(status)) => Ok(status),
            _ => Err(ClientError::Protocol(serde::de::Error::custom("no status"))),
        }
    }

    /// Queues a request. It leaves when the buffer fills or an answer is awaited.
    pub fn send(&mut self, request: &Request) -> Result<(), ClientError> {
        self.0.send::<Reply>(request)
    }

    /// The requests whose answers have not been read to their end.
    pub fn unanswered(&self) -> usize {
        self.0.unanswered()
    }

    /// Yields the replies to the oldest unanswered request, without the closing one.
    pub fn answer(&mut self) -> impl Iterator<Item = Result<Reply, ClientError>> + use<'_> {
        self.0.answer()
    }

    /// Waits for the outcome of the oldest unanswered request.
    pub fn finish(&mut self) -> Result<(), ClientError> {
        self.answer().try_for_each(|reply| reply.map(drop))
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};

    use holdfast_fpm::NexthopId;

    use super::*;
    use crate::{RouteSpec, record};

    #[test]
    fn pipelined_answers_stay_with_their_requests() {
        let (near, mut far) = UnixStream::pair().unwrap();
        let mut client = Client(Connection::new(near).unwrap());
        let route = record!(RouteSpec {
            to: "203.0.113.0/24".parse().ok(),
            nhid: Some(NexthopId(7)),
        });
        for _ in 0..4 {
            client.send(&Request::AddRoute(route.clone())).unwrap();
        }
        let answers = "\"done\"\n{\"error\":{\"kind\":\"exists\"}}\n{\"text\":\"a\"}\n\"done\"\n";
        far.write_all(answers.as_bytes()).unwrap();
        far.shutdown(std::net::Shutdown::Write).unwrap();

        client.finish().unwrap();
        let refused = client.finish().unwrap_err();
        assert!(matches!(refused, ClientError::Failed(it) if it.kind == FailureKind::Exists));
        let replies: Result<Vec<_>, _> = client.answer().collect();
        assert_eq!(replies.unwrap(), [Reply::Text("a".into())]);
        assert!(matches!(client.finish(), Err(ClientError::Io(_))));
        assert_eq!(client.unanswered(), 0);

        let first = BufReader::new(far).lines().next().unwrap().unwrap();
        assert_eq!(first, r#"{"add_route":{"to":"203.0.113.0/24","nhid":7}}"#);
    }
}
