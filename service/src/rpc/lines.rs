//! Cuts what a client sends into lines of a bounded length.

use std::io;

use tokio::io::AsyncReadExt;
use tokio::net::unix::OwnedReadHalf;

use crate::clients::{Listener, linger};

/// In bytes.
#[derive(Clone, Copy)]
pub struct Limits {
    /// A whole number of KiB.
    pub line: usize,
    /// One read, which bounds the work that is done before other tasks get to run.
    pub read: usize,
}

pub struct Lines {
    stream: OwnedReadHalf,
    limits: Limits,
    /// ```text
    /// | returned already | no line end here | not searched yet |
    ///                    start              searched
    /// ```
    buffer: Vec<u8>,
    start: usize,
    searched: usize,
    /// The line at `start` has been refused, and is dropped as it arrives.
    is_discarding: bool,
}

impl Lines {
    pub(super) fn new(stream: OwnedReadHalf, limits: Limits) -> Self {
        Self {
            stream,
            limits,
            buffer: Vec::new(),
            start: 0,
            searched: 0,
            is_discarding: false,
        }
    }

    /// Waits for more input, and returns whether the client is still writing. It is cancel-safe.
    pub async fn read(&mut self) -> io::Result<bool> {
        if self.start > 0 {
            self.buffer.drain(..self.start);
            self.buffer.shrink_to(2 * self.limits.read);
            self.searched -= std::mem::take(&mut self.start);
        }
        self.buffer.reserve(self.limits.read);
        let mut limited = (&mut self.stream).take(self.limits.read as u64);
        Ok(limited.read_buf(&mut self.buffer).await? > 0)
    }

    /// The next whole line of those that have been read, or the refusal of one that is too long.
    pub fn next_buffered(&mut self) -> Option<Result<&[u8], String>> {
        loop {
            let end = memchr::memchr(b'\n', &self.buffer[self.searched..]);
            let end = end.map(|offset| self.searched + offset);
            let line = self.start..end.unwrap_or(self.buffer.len());
            self.searched = end.map_or(line.end, |end| end + 1);
            let was_refused = self.is_discarding;
            let is_refused = was_refused || line.len() > self.limits.line;
            self.is_discarding = is_refused && end.is_none();
            if is_refused || end.is_some() {
                self.start = self.searched;
            }
            match end {
                _ if is_refused && !was_refused => return Some(Err(self.refuse())),
                None => return None,
                Some(_) if was_refused => {}
                Some(_) => return Some(Ok(&self.buffer[line])),
            }
        }
    }

    fn refuse(&self) -> String {
        Listener::Control.refuse_request(match self.limits.line >> 10 {
            kib if kib % 1024 == 0 => format!("{} MiB", kib >> 10),
            kib => format!("{kib} KiB"),
        })
    }

    /// A client's last request needs no line end.
    pub(super) fn end_last_line(&mut self) {
        if self.start < self.buffer.len() {
            self.buffer.push(b'\n');
        }
    }

    pub(super) async fn linger(mut self) {
        drop(self.buffer);
        linger(&mut self.stream).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn the_size_of_the_reads_changes_no_line() {
        let (longest, too_long) = ("y".repeat(1024), "x".repeat(1025));
        let text = format!("a\n\n{longest}\n{too_long}\nb\n{}\nc", too_long.repeat(3));
        let refusal = "the request is too long; the limit is 1 KiB";
        for read in [1, 7, 1024, 1025, 1 << 16] {
            let (near, mut far) = UnixStream::pair().unwrap();
            far.write_all(text.as_bytes()).await.unwrap();
            drop(far);
            let mut lines = Lines::new(near.into_split().0, Limits { line: 1024, read });
            let (mut seen, mut is_open) = (Vec::new(), true);
            while is_open {
                is_open = lines.read().await.unwrap();
                assert!(lines.buffer.len() <= 1024 + read);
                if !is_open {
                    lines.end_last_line();
                }
                while let Some(line) = lines.next_buffered() {
                    seen.push(line.map_or_else(|why| why, |it| it.escape_ascii().to_string()));
                }
            }
            assert_eq!(
                seen,
                ["a", "", &longest, refusal, "b", refusal, "c"],
                "{read}"
            );
        }
    }
}
