//! A blocking client.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use thiserror::Error;

use crate::{Failure, Reply, Request, SOCKET_NAME, Status};

/// How many changes may be unanswered. The daemon holds that many answers for a client that is
/// still writing; beyond that, each side could come to wait for the other.
pub const PIPELINE_DEPTH: usize = 4096;

const BUFFER: usize = 64 << 10;

#[derive(Debug, Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("cannot reach holdfast-rib at {}: {cause}; {}", socket.display(), remedy(cause))]
    Connect { socket: PathBuf, cause: io::Error },
    #[error("the connection to holdfast-rib broke: {0}")]
    Io(#[from] io::Error),
    #[error("holdfast-rib sent a reply that this client cannot read: {0}")]
    Protocol(#[from] serde_json::Error),
    #[error("{}", .0.message)]
    Failed(Failure),
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "run as the user that runs holdfast-rib",
        _ => "start it, or give its --run-dir",
    }
}

/// Use [`request`](Self::request) for one thing at a time. For a bulk load, call
/// [`send`](Self::send) for each route, and [`finish`](Self::finish) whenever
/// [`unanswered`](Self::unanswered) reaches [`PIPELINE_DEPTH`], and for the rest at the end.
#[derive(Debug)]
pub struct Client {
    requests: BufWriter<UnixStream>,
    replies: BufReader<UnixStream>,
    unanswered: usize,
    line: Vec<u8>,
}

impl Client {
    pub fn connect(run_dir: &Path) -> Result<Self, ClientError> {
        let socket = run_dir.join(SOCKET_NAME);
        match UnixStream::connect(&socket) {
            Ok(stream) => Self::over(stream),
            Err(cause) => Err(ClientError::Connect { socket, cause }),
        }
    }

    fn over(stream: UnixStream) -> Result<Self, ClientError> {
        Ok(Self {
            requests: BufWriter::with_capacity(BUFFER, stream.try_clone()?),
            replies: BufReader::with_capacity(BUFFER, stream),
            unanswered: 0,
            line: Vec::new(),
        })
    }

    /// Sends a request and yields its replies as they arrive, without the closing one. Answers to
    /// earlier requests that were not read are dropped.
    pub fn request(
        &mut self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Reply, ClientError>> + use<'_>, ClientError> {
        while self.unanswered > 0 {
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
        self.line.clear();
        serde_json::to_writer(&mut self.line, request)?;
        self.line.push(b'\n');
        self.requests.write_all(&self.line)?;
        self.unanswered += 1;
        Ok(())
    }

    /// The requests whose answers have not been read to their end.
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// Yields the replies to the oldest unanswered request, without the closing one.
    pub fn answer(&mut self) -> impl Iterator<Item = Result<Reply, ClientError>> + use<'_> {
        let later = self.unanswered.saturating_sub(1);
        std::iter::from_fn(move || match self.unanswered > later {
            true => self.next_reply().transpose(),
            false => None,
        })
    }

    /// Waits for the outcome of the oldest unanswered request.
    pub fn finish(&mut self) -> Result<(), ClientError> {
        self.answer().try_for_each(|reply| reply.map(drop))
    }

    fn next_reply(&mut self) -> Result<Option<Reply>, ClientError> {
        // No answer can follow on a broken connection.
        self.read_line().inspect_err(|_| self.unanswered = 0)?;
        let ending = match serde_json::from_slice(&self.line)? {
            Reply::Done => Ok(None),
            Reply::Error(failure) => Err(ClientError::Failed(failure)),
            reply => return Ok(Some(reply)),
        };
        self.unanswered -= 1;
        ending
    }

    fn read_line(&mut self) -> io::Result<()> {
        if !self.replies.buffer().contains(&b'\n') {
            self.requests.flush()?;
        }
        self.line.clear();
        match self.replies.read_until(b'\n', &mut self.line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use holdfast_fpm::NexthopId;

    use super::*;
    use crate::{FailureKind, RouteSpec, record};

    #[test]
    fn pipelined_answers_stay_with_their_requests() {
        let (near, mut far) = UnixStream::pair().unwrap();
        let mut client = Client::over(near).unwrap();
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
