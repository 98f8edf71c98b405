//! The control socket. Requests are taken a read at a time, and the RIB catches up once for each.

mod commands;
mod nexthops;
mod routes;
mod selected;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;

use holdfast_fpm::{Family, IfIndex};
use holdfast_rib_api::{Failure, FailureKind, PIPELINE_DEPTH, Reply, Request, Status, record};
use holdfast_rib_core::{Refused, Write};
use holdfast_rib_shell::OpenBlock;
use holdfast_service::ControlSocket;
use holdfast_service::clients::{Activity, Clients, Listener, linger};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use crate::configure::Configurator;
use crate::fpm::Peers;
use crate::linux::Linux;
use crate::report::RequestCounters;
use crate::shared_rib::SharedRib;
use crate::zapi::ZapiServer;
use routes::Devices;

const READ_SIZE: usize = 128 << 10;
/// A request may hold a whole configuration.
const MAX_REQUEST: usize = 64 << 20;
/// Room for a full pipeline of refusals, so that a client which is still writing is still read.
const MAX_UNSENT: usize = PIPELINE_DEPTH * 256;

/// Why an answer ends early.
enum Stop {
    Failed(Failure),
    ClientGone(io::Error),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

fn failure(kind: FailureKind, message: impl ToString) -> Failure {
    record!(Failure {
        kind,
        message: message.to_string()
    })
}

fn invalid(message: impl ToString) -> Failure {
    failure(FailureKind::Invalid, message)
}

fn refused(refused: Refused) -> Failure {
    match refused {
        Refused::Exists => failure(FailureKind::Exists, refused),
        Refused::NotFound => failure(FailureKind::NotFound, refused),
        Refused::Invalid(_) => invalid(refused),
    }
}

fn find_device(linux: &Linux, name: &str) -> Result<IfIndex, Failure> {
    let links = &linux.mirror.borrow().links().clone();
    let index = links.find(name).filter(|&index| links.get(index).is_some());
    index.ok_or_else(|| {
        failure(
            FailureKind::NoSuchDevice,
            format!("Cannot find device {name:.32?}"),
        )
    })
}

pub struct ControlServer {
    pub rib: Rc<SharedRib>,
    pub linux: Rc<Linux>,
    pub peers: Rc<Peers>,
    pub zapi: Rc<ZapiServer>,
    pub configurator: Rc<Configurator>,
    pub requests: Rc<RequestCounters>,
    pub metrics_listen: SocketAddr,
}

impl ControlServer {
    fn status(&self) -> Status {
        self.rib.commit();
        let counts = self.rib.borrow().counts();
        record!(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime: self.rib.uptime().as_millis() as f64 / 1000.0,
            metrics_listen: Some(self.metrics_listen),
            routes: counts.routes,
            ipv4: counts.installed[Family::Ipv4 as usize],
            ipv6: counts.installed[Family::Ipv6 as usize],
            nexthops: counts.objects,
            peers: self.peers.status(),
            linux: self.linux.writer.as_ref().map(|it| it.status(&self.rib)),
        })
    }

    pub async fn serve(self: &Rc<Self>, socket: &ControlSocket) {
        let mut clients = Clients::new(Listener::Control, |reason| {
            format!("{}\n", serde_json::json!(Reply::Error(invalid(reason))))
        });
        loop {
            clients.admit(socket.accept().await, |stream, activity| {
                let client = Client {
                    stream,
                    activity,
                    server: Rc::clone(self),
                    block: OpenBlock::default(),
                    unsent: Vec::new(),
                };
                client.converse()
            });
        }
    }
}

struct Client {
    server: Rc<ControlServer>,
    stream: UnixStream,
    activity: Activity,
    block: OpenBlock,
    unsent: Vec<u8>,
}

impl Client {
    async fn converse(mut self) -> io::Result<()> {
        let mut input = Vec::new();
        loop {
            let searched = input.len();
            if self.read(&mut input).await? == 0 {
                // The last line needs no end.
                self.answer_all(&input).await?;
                return self.flush().await;
            }
            if let Some(end) = input[searched..].iter().rposition(|&byte| byte == b'\n') {
                self.answer_all(&input[..searched + end]).await?;
                input.drain(..=searched + end);
                input.shrink_to(2 * READ_SIZE);
            } else if input.len() > MAX_REQUEST {
                drop(input);
                self.finish(Err(invalid(Listener::Control.refuse_request("64 MiB"))));
                self.flush().await?;
                linger(&mut self.stream).await;
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// Writes what it can of the replies while it waits.
    async fn read(&mut self, input: &mut Vec<u8>) -> io::Result<usize> {
        let unless_blocked = |result: io::Result<usize>| match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            result => result.map(Some),
        };
        input.reserve(READ_SIZE);
        loop {
            tokio::select! {
                biased;
                ready = self.stream.writable(), if !self.unsent.is_empty() => {
                    let written = ready.and_then(|()| self.stream.try_write(&self.unsent));
                    self.unsent.drain(..unless_blocked(written)?.unwrap_or(0));
                }
                ready = self.stream.readable(), if self.unsent.len() < MAX_UNSENT => {
                    let read = ready.and_then(|()| self.stream.try_read_buf(input));
                    if let Some(length) = unless_blocked(read)? {
                        self.activity.note();
                        return Ok(length);
                    }
                }
            }
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.unsent).await?;
        self.unsent.clear();
        self.activity.note();
        Ok(())
    }

    fn reply(&mut self, reply: &Reply) {
        serde_json::to_writer(&mut self.unsent, reply).expect("every reply has a JSON form");
        self.unsent.push(b'\n');
    }

    fn finish(&mut self, outcome: Result<(), Failure>) {
        self.server.requests.count(outcome.is_err());
        self.reply(&outcome.map_or_else(Reply::Error, |()| Reply::Done));
    }

    async fn answer_all(&mut self, lines: &[u8]) -> io::Result<()> {
        self.server.linux.catch_up();
        let mut devices = Devices::default();
        let mut start = 0;
        let ends = memchr::memchr_iter(b'\n', lines).chain([lines.len()]);
        let lines = ends.map(|end| &lines[std::mem::replace(&mut start, end + 1)..end]);
        for line in lines.filter(|line| !line.trim_ascii().is_empty()) {
            let answered = match serde_json::from_slice(line) {
                Ok(request) => self.answer(request, &mut devices).await,
                Err(error) => Err(invalid(format!("bad request: {error}")).into()),
            };
            match answered {
                Ok(()) => self.finish(Ok(())),
                Err(Stop::Failed(failure)) => self.finish(Err(failure)),
                Err(Stop::ClientGone(error)) => return Err(error),
            }
        }
        self.server.rib.commit();
        Ok(())
    }

    async fn answer(&mut self, request: Request, devices: &mut Devices) -> Result<(), Stop> {
        let ControlServer { rib, linux, .. } = &*self.server;
        let mut write_route = |spec, write| {
            routes::write(&mut rib.borrow_mut(), linux, spec, write, devices).map_err(Stop::from)
        };
        let write_nexthop =
            |spec, write| nexthops::write(&mut rib.borrow_mut(), linux, spec, write);
        let reply = match request {
            Request::AddRoute(it) => return write_route(it, Write::Create),
            Request::ReplaceRoute(it) => return write_route(it, Write::Replace),
            Request::ChangeRoute(it) => return write_route(it, Write::Change),
            Request::DeleteRoute(it) => {
                routes::delete(&mut rib.borrow_mut(), linux, &it).map(|()| None)
            }
            Request::AddNexthop(it) => write_nexthop(it, Write::Create).map(Some),
            Request::ReplaceNexthop(it) => write_nexthop(it, Write::Replace).map(Some),
            Request::DeleteNexthop(id) => {
                nexthops::delete(&mut rib.borrow_mut(), id).map(|()| None)
            }
            Request::FlushNexthops(it) => {
                nexthops::flush(&mut rib.borrow_mut(), linux, &it).map(Some)
            }
            Request::Status => Ok(Some(Reply::Status(self.server.status()))),
            Request::Commands(lines) => {
                *devices = Devices::default();
                return self.run_commands(&lines).await;
            }
            Request::Routes(selector) => {
                *devices = Devices::default();
                return self.list_selected(selector).await;
            }
            _ => Err(invalid("this holdfast-rib lacks that request")),
        };
        *devices = Devices::default();
        reply?.iter().for_each(|reply| self.reply(reply));
        Ok(())
    }
}
