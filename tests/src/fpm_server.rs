//! A stand-in for a dataplane.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use holdfast_fpm::{Decoder, Frame, FrameBuffer, Message};

use crate::{Netns, wait_for};

/// Listens on a free loopback port. Linux completes a connection even before it is accepted.
#[derive(Debug)]
pub struct FpmServer(TcpListener);

impl FpmServer {
    #[track_caller]
    pub fn new(netns: &Netns) -> Self {
        let listener = netns.enter(|| TcpListener::bind("127.0.0.1:0"));
        let listener = listener.expect("a free loopback port");
        listener.set_nonblocking(true).expect("a socket option");
        Self(listener)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("a bound socket")
    }

    #[track_caller]
    pub fn accept(&self) -> FpmReceiver {
        let (stream, _) = wait_for("the RIB connects", || {
            self.0.accept().map_err(|error| error.to_string())
        });
        stream.set_nonblocking(true).expect("a socket option");
        FpmReceiver {
            stream,
            frames: FrameBuffer::default(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct ReceivedFrame {
    pub messages: Vec<Message>,
    pub payload: Vec<u8>,
}

/// A RIB's connection, which is read only on request.
#[derive(Debug)]
pub struct FpmReceiver {
    stream: TcpStream,
    frames: FrameBuffer,
}

impl FpmReceiver {
    /// The next frames, up to and including the first for which `is_last` holds.
    #[track_caller]
    pub fn read_until(
        &mut self,
        what: &str,
        mut is_last: impl FnMut(&ReceivedFrame) -> bool,
    ) -> Vec<ReceivedFrame> {
        let mut received = Vec::new();
        wait_for(what, || {
            while let Some(frame) = self.next_frame() {
                let last = is_last(&frame);
                received.push(frame);
                if last {
                    return Ok(());
                }
            }
            let last = received.last().map(|frame| &frame.messages);
            Err(format!("{} frames, the last {last:?}", received.len()))
        });
        received
    }

    /// Sends netlink messages back in one frame.
    #[track_caller]
    pub fn reply(&mut self, payload: &[u8]) {
        let (kind, mut bytes) = (Frame::NETLINK, Vec::new());
        let framed = Frame { kind, payload }.write(&mut bytes);
        framed.expect("the reply fits a frame");
        self.stream.write_all(&bytes).expect("writing to the RIB");
    }

    fn next_frame(&mut self) -> Option<ReceivedFrame> {
        loop {
            if let Some(frame) = self.frames.next_frame().expect("FPM framing") {
                let (payload, mut messages) = (frame.payload.to_vec(), Vec::new());
                let decoded = Decoder::default().frame(frame, &mut messages);
                decoded.expect("a well-formed frame");
                return Some(ReceivedFrame { messages, payload });
            }
            let mut bytes = [0; 1 << 16];
            match self.stream.read(&mut bytes) {
                Ok(0) => panic!("the RIB closed its connection"),
                Ok(length) => self.frames.extend(&bytes[..length]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) => panic!("reading from the RIB: {error}"),
            }
        }
    }
}
