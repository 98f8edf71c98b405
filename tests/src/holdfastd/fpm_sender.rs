//! Sends a daemon routes, as a RIB would.

use std::io::Write;
use std::net::TcpStream;

use holdfast_fpm::{Encoder, FrameBuffer, Message};

use super::Holdfastd;
use crate::{DEADLINE, wait_within};

/// An FPM connection. Each send returns once the daemon's tables hold what was sent.
#[derive(Debug)]
pub struct FpmSender<'a> {
    daemon: &'a Holdfastd,
    stream: TcpStream,
    /// Counts the frames in what is sent, which may be split anywhere.
    sent: FrameBuffer,
    expected_frames: u64,
}

impl<'a> FpmSender<'a> {
    #[track_caller]
    pub(super) fn connect(daemon: &'a Holdfastd) -> Self {
        let address = daemon.fpm_address();
        let stream = daemon.beside(|| TcpStream::connect(address));
        let stream = stream.unwrap_or_else(|error| panic!("connecting to {address}: {error}"));
        stream.set_nodelay(true).expect("a TCP option");
        stream.set_write_timeout(Some(DEADLINE)).expect("a timeout");
        Self {
            daemon,
            stream,
            sent: FrameBuffer::default(),
            expected_frames: daemon.fpm_stats().frames,
        }
    }

    /// Sends each message in a frame of its own.
    #[track_caller]
    pub fn send(&mut self, messages: &[Message]) {
        self.send_frames(messages.chunks(1));
    }

    /// Sends all the messages in one frame, as one atomic change.
    #[track_caller]
    pub fn send_frame(&mut self, messages: &[Message]) {
        self.send_frames([messages].into_iter());
    }

    #[track_caller]
    fn send_frames<'m>(&mut self, frames: impl Iterator<Item = &'m [Message]>) {
        let mut bytes = Vec::new();
        for frame in frames {
            if let Err(error) = Encoder::default().frame(frame, &mut bytes) {
                panic!("cannot encode {frame:?}: {error}");
            }
        }
        self.send_bytes(&bytes);
    }

    /// Sends part of a stream, such as a capture, and waits for the frames that it completes.
    #[track_caller]
    pub fn send_bytes(&mut self, bytes: &[u8]) {
        for chunk in bytes.chunks(1 << 20) {
            self.stream.write_all(chunk).expect("writing to FPM");
            self.sent.extend(chunk);
            while let Ok(Some(_)) = self.sent.next_frame() {
                self.expected_frames += 1;
            }
        }
        let expected = self.expected_frames;
        let what = format!("holdfastd has applied {expected} frames");
        wait_within(2 * DEADLINE, &what, || match self.daemon.fpm_stats() {
            stats if stats.frames >= expected => Ok(()),
            stats => Err(format!("{stats:?}")),
        });
    }
}
