//! The connection to an FPM server. A thread reads its replies, so that it never waits on us.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use holdfast_fpm::{Frame, FrameBuffer};

use crate::error::{Error, Result, complain};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_SIZE: usize = 64 << 10;

pub struct Server {
    pub address: SocketAddr,
    stream: TcpStream,
    unsent: Vec<u8>,
    /// Gives the number of replies once the server has closed.
    closed: Receiver<io::Result<u64>>,
    pub frames: u64,
    pub bytes: u64,
    pub replies: u64,
}

impl Server {
    /// To the first address that answers.
    pub fn connect(addresses: &[SocketAddr]) -> Result<Self> {
        let mut failure = "Error: the server has no address.".into();
        for &address in addresses {
            match Self::open(address) {
                Ok(server) => return Ok(server),
                Err(error) => failure = format!("Cannot reach an FPM server at {address}: {error}"),
            }
        }
        Err(Error::Input(failure))
    }

    fn open(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let ((sender, closed), replies) = (mpsc::channel(), stream.try_clone()?);
        std::thread::spawn(move || sender.send(count_frames(replies)));
        Ok(Self {
            address,
            stream,
            unsent: Vec::new(),
            closed,
            frames: 0,
            bytes: 0,
            replies: 0,
        })
    }

    pub fn reconnect(&mut self) -> Result {
        self.close()?;
        let new = Self::connect(&[self.address])?;
        (self.stream, self.closed) = (new.stream, new.closed);
        Ok(())
    }

    pub fn send(&mut self, frame: Frame) -> Result {
        let written = frame.write(&mut self.unsent);
        written.expect("a frame that was read fits its header");
        self.frames += 1;
        match self.unsent.len() {
            WRITE_SIZE.. => self.flush(),
            _ => Ok(()),
        }
    }

    pub fn flush(&mut self) -> Result {
        let unsent = std::mem::take(&mut self.unsent);
        self.bytes += unsent.len() as u64;
        self.stream.write_all(&unsent).map_err(|error| {
            // Nothing more is to be waited for.
            let _ = self.stream.shutdown(Shutdown::Both);
            self.failed(error)
        })
    }

    /// Waits for the server to close in turn, by which it shows that it has read everything.
    pub fn close(&mut self) -> Result {
        self.flush()?;
        let closing = self.stream.shutdown(Shutdown::Write);
        closing.map_err(|error| self.failed(error))?;
        match self.closed.recv_timeout(CLOSE_TIMEOUT) {
            Ok(replies) => self.replies += replies.map_err(|error| self.failed(error))?,
            Err(mpsc::RecvTimeoutError::Timeout) => {
                complain("the server has not closed, and may not have read everything");
            }
            Err(mpsc::RecvTimeoutError::Disconnected) => {}
        }
        match self.stream.take_error() {
            Ok(Some(error)) => Err(self.failed(error)),
            _ => Ok(()),
        }
    }

    /// Returns when the server closes.
    pub fn hold(&self) -> Result {
        let _ = self.closed.recv();
        Err(self.failed(ErrorKind::UnexpectedEof.into()))
    }

    fn failed(&self, error: io::Error) -> Error {
        use ErrorKind::{BrokenPipe, ConnectionReset, NotConnected, UnexpectedEof, WouldBlock};
        let what = match error.kind() {
            WouldBlock => format!("has read nothing for {} s", WRITE_TIMEOUT.as_secs()),
            BrokenPipe | ConnectionReset | NotConnected | UnexpectedEof => {
                "closed the connection; its log may say why".into()
            }
            _ => format!("is lost: {error}"),
        };
        Error::refused(format!("the FPM server at {} {what}", self.address))
    }
}

fn count_frames(mut stream: TcpStream) -> io::Result<u64> {
    let (mut frames, mut count, mut buffer) = (FrameBuffer::default(), 0, vec![0; WRITE_SIZE]);
    loop {
        match stream.read(&mut buffer)? {
            0 => return Ok(count),
            length => frames.extend(&buffer[..length]),
        }
        while let Some(frame) = frames.next_frame().transpose() {
            if frame.is_err() {
                return io::copy(&mut stream, &mut io::sink()).map(|_| count);
            }
            count += 1;
        }
    }
}
