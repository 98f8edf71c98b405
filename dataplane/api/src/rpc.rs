//! The protocol of both daemons' control sockets, and its blocking client.
//!
//! Each request and each reply is a line of JSON. Requests are answered in order, each by any
//! number of replies and then one that ends the answer, with success or a failure.
//!
//! The server is `holdfast_service::rpc`, which is apart so that clients need no async runtime.
//! This module is public only for Holdfast's own crates, and may change in any release.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;
use serde::de::DeserializeOwned;

const BUFFER: usize = 64 << 10;

/// A daemon's replies.
pub trait Reply: Serialize + DeserializeOwned {
    type Failure;
    type ClientError: From<io::Error> + From<serde_json::Error>;

    /// The reply that ends an answer.
    fn ending(outcome: Result<(), Self::Failure>) -> Self;
    /// The failure for a request that cannot be read.
    fn invalid(message: String) -> Self::Failure;
    /// `Ok(None)` or an error if this reply ends its answer.
    fn into_item(self) -> Result<Option<Self>, Self::ClientError>;
}

/// Appends a message as one line.
pub fn encode(message: &impl Serialize, out: &mut Vec<u8>) -> serde_json::Result<()> {
    serde_json::to_writer(&mut *out, message)?;
    out.push(b'\n');
    Ok(())
}

/// What to tell a user who cannot connect to `program`.
pub fn remedy(cause: &io::Error, program: &str) -> String {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => format!("run as the user that runs {program}"),
        _ => "start it, or give its --run-dir".into(),
    }
}

#[derive(Debug)]
pub struct Connection {
    requests: BufWriter<UnixStream>,
    replies: BufReader<UnixStream>,
    unanswered: usize,
    line: Vec<u8>,
}

impl Connection {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        Ok(Self {
            requests: BufWriter::with_capacity(BUFFER, stream.try_clone()?),
            replies: BufReader::with_capacity(BUFFER, stream),
            unanswered: 0,
            line: Vec::new(),
        })
    }

    pub fn socket(&self) -> &UnixStream {
        self.replies.get_ref()
    }

    /// The requests whose answers have not been read to their end.
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// Queues a request. It leaves when the buffer fills or an answer is awaited.
    pub fn send<R: Reply>(&mut self, request: &impl Serialize) -> Result<(), R::ClientError> {
        self.line.clear();
        encode(request, &mut self.line)?;
        self.requests.write_all(&self.line)?;
        self.unanswered += 1;
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.requests.flush()
    }

    /// Yields the replies to the oldest unanswered request, without the closing one.
    pub fn answer<R: Reply>(&mut self) -> impl Iterator<Item = Result<R, R::ClientError>> {
        let later = self.unanswered.saturating_sub(1);
        std::iter::from_fn(move || match self.unanswered > later {
            true => self.next_reply().transpose(),
            false => None,
        })
    }

    fn next_reply<R: Reply>(&mut self) -> Result<Option<R>, R::ClientError> {
        // No answer can follow on a broken connection.
        self.read_line().inspect_err(|_| self.unanswered = 0)?;
        let item = serde_json::from_slice::<R>(&self.line)?.into_item();
        if !matches!(item, Ok(Some(_))) {
            self.unanswered -= 1;
        }
        item
    }

    fn read_line(&mut self) -> io::Result<()> {
        if !self.replies.buffer().contains(&b'\n') {
            self.flush()?;
        }
        self.line.clear();
        match self.replies.read_until(b'\n', &mut self.line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}
