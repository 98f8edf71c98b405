//! One client's socket: reading its requests, and writing as fast as it reads.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use holdfast_zapi::{Codec, Dialect, Frame, FrameBuffer, VrfId};
use tokio::net::UnixStream;
use tracing::{debug, info};

use super::ZapiServer;
use super::client::{Client, ClientId};
use super::outbox::LIMIT;
use super::requests::RequestHandler;
use crate::report::warn_throttled;

/// The most that is handled before other tasks get to run.
const READ_SIZE: usize = 256 << 10;
/// How many frames may leave the dialect open.
const MAX_HELD: usize = 8;
const OWN_TASK: &str = "only its own task removes a client";

pub struct Connection {
    zapi: Rc<ZapiServer>,
    id: ClientId,
    stream: UnixStream,
    frames: FrameBuffer,
    /// The VRF and command of the bare frames that wait for the dialect.
    held: Vec<(VrfId, u16)>,
}

impl Connection {
    pub fn new(zapi: Rc<ZapiServer>, id: ClientId, stream: UnixStream) -> Self {
        Self {
            zapi,
            id,
            stream,
            frames: FrameBuffer::default(),
            held: Vec::new(),
        }
    }

    pub async fn run(mut self) {
        let ending = self.converse().await;
        let zapi = &*self.zapi;
        let server = &mut *zapi.state.borrow_mut();
        let Some(client) = server.clients.remove(&self.id) else {
            return;
        };
        match ending {
            Err(cause) if !cause.is::<io::Error>() => {
                server.totals.dropped += 1;
                warn_throttled(format_args!("dropped {client}: {cause}"));
            }
            _ if client.received == 0 => debug!("{client} left without a word"),
            _ => info!("{client} is gone"),
        }
        server.dismiss(&client, &mut zapi.rib.borrow_mut());
        zapi.advertiser.drop_client(self.id);
        zapi.rib.commit();
    }

    fn with_client<T>(&self, work: impl FnOnce(&mut Client) -> T) -> T {
        let server = &mut *self.zapi.state.borrow_mut();
        work(server.clients.get_mut(&self.id).expect(OWN_TASK))
    }

    async fn converse(&mut self) -> Result<()> {
        let wake = self.with_client(|it| Rc::clone(&it.wake));
        let mut input = Vec::with_capacity(READ_SIZE);
        loop {
            self.zapi.state.borrow_mut().catch_up(&self.zapi);
            let (has_output, may_read, overflowed) = self.with_client(|it| {
                it.is_writing = !it.outbox.bytes.is_empty();
                (it.is_writing, it.may_send_more(), it.outbox.overflowed)
            });
            ensure!(!overflowed, "it has left {} MiB unread", LIMIT >> 20);
            tokio::select! {
                ready = self.stream.readable(), if may_read => {
                    input.clear();
                    match unless_blocked(ready.and_then(|()| self.stream.try_read_buf(&mut input)))? {
                        Some(0) if self.frames.pending() > 0 => bail!("it closed within a message"),
                        Some(0) => return Ok(()),
                        Some(_) => self.take(&input)?,
                        None => {}
                    }
                }
                ready = self.stream.writable(), if has_output => {
                    ready?;
                    self.with_client(|it| self.write(&mut it.outbox.bytes))?;
                }
                () = wake.notified() => {}
            }
            tokio::task::yield_now().await;
        }
    }

    fn write(&self, bytes: &mut Vec<u8>) -> io::Result<()> {
        let written = match unless_blocked(self.stream.try_write(bytes)) {
            // What it sent before it closed is still to be read.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => bytes.len(),
            other => other?.unwrap_or(0),
        };
        bytes.drain(..written);
        if bytes.is_empty() {
            bytes.shrink_to(READ_SIZE);
        }
        Ok(())
    }

    fn take(&mut self, input: &[u8]) -> Result<()> {
        self.frames.extend(input);
        let zapi = Rc::clone(&self.zapi);
        let server = &mut *zapi.state.borrow_mut();
        let mut client = server.clients.remove(&self.id).expect(OWN_TASK);
        let taken = self.take_frames(&mut RequestHandler {
            zapi: &zapi,
            rib: &mut zapi.rib.borrow_mut(),
            server,
            client: &mut client,
        });
        server.clients.insert(self.id, client);
        zapi.rib.commit();
        taken
    }

    fn take_frames(&mut self, handler: &mut RequestHandler) -> Result<()> {
        while let Some(frame) = self.frames.next_frame()? {
            if let Some(codec) = handler.client.outbox.codec {
                handler.take(frame.vrf, codec.decode_request(&frame)?);
                continue;
            }
            let told = self.zapi.dialect.filter(|it| it.version() == frame.version);
            let Some(dialect) = told.or_else(|| Dialect::detect(&frame)) else {
                // Only a bare subscription is the same in both.
                ensure!(
                    frame.body.is_empty() && self.held.len() < MAX_HELD,
                    "it opens ZAPI version 6 with command {}, as neither FRR 8.4 nor 10.3 does; see --zapi-dialect",
                    frame.command
                );
                self.held.push((frame.vrf, frame.command));
                continue;
            };
            let codec = Codec::new(dialect).with_max_paths(self.zapi.max_message_paths.into());
            handler.client.outbox.codec = Some(codec);
            let held = self.held.drain(..).map(|(vrf, command)| Frame {
                version: Dialect::Frr8.version(),
                vrf,
                command,
                body: &[],
            });
            for frame in held.chain([frame]) {
                handler.take(frame.vrf, codec.decode_request(&frame)?);
            }
        }
        Ok(())
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}
