//! The control socket. Route selection runs once for each batch of requests.

mod commands;
mod nexthops;
mod routes;
mod selected;

use std::net::SocketAddr;
use std::rc::Rc;

use holdfast_fpm::{Family, IfIndex};
use holdfast_rib_api::{Failure, FailureKind, Reply, Request, Status, record};
use holdfast_rib_core::{Refused, Write};
use holdfast_rib_shell::OpenBlock;
use holdfast_service::rpc::{self, ControlSocket, Handler, Limits, Lines, Stop};

use crate::configure::Configurator;
use crate::fpm::Peers;
use crate::linux::Linux;
use crate::report::RequestCounters;
use crate::shared_rib::SharedRib;
use crate::zapi::ZapiServer;
use routes::Devices;

type Answered = rpc::Answered<Reply>;
type Replies = rpc::Replies<Reply>;

fn failure(kind: FailureKind, message: impl ToString) -> Failure {
    record!(Failure {
        kind,
        message: message.to_string()
    })
}

fn invalid(message: impl ToString) -> Failure {
    failure(FailureKind::Invalid, message)
}

fn no_device(message: impl ToString) -> Failure {
    failure(FailureKind::NoSuchDevice, message)
}

fn refused(refused: Refused) -> Failure {
    match refused {
        Refused::Exists => failure(FailureKind::Exists, refused),
        Refused::NotFound => failure(FailureKind::NotFound, refused),
        Refused::Invalid(_) => invalid(refused),
    }
}

fn find_device(linux: &Linux, name: &str) -> Result<IfIndex, Failure> {
    let mirror = linux.mirror.borrow();
    let links = mirror.links();
    let index = links.find(name).filter(|&index| links.get(index).is_some());
    index.ok_or_else(|| no_device(format!("Cannot find device {name:.32?}")))
}

fn find_optional_device(linux: &Linux, name: &Option<String>) -> Result<Option<IfIndex>, Failure> {
    name.as_ref().map(|it| find_device(linux, it)).transpose()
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
        let new_client = || Client {
            server: Rc::clone(self),
            block: OpenBlock::default(),
            devices: Devices::default(),
        };
        rpc::serve(socket, new_client).await;
    }
}

struct Client {
    server: Rc<ControlServer>,
    block: OpenBlock,
    devices: Devices,
}

impl Handler for Client {
    type Request = Request;
    type Reply = Reply;
    /// A request may hold a whole configuration.
    const LIMITS: Limits = Limits {
        line: 64 << 20,
        read: 128 << 10,
    };
    const SKIPS_BLANK_LINES: bool = true;
    const BATCHES_ANSWERS: bool = true;

    fn begin_batch(&mut self) {
        self.server.linux.catch_up();
        self.devices = Devices::default();
    }

    fn end_batch(&mut self) {
        self.server.rib.commit();
    }

    fn count(&mut self, has_failed: bool) {
        self.server.requests.count(has_failed);
    }

    async fn answer(&mut self, request: Request, _: &mut Lines, out: &mut Replies) -> Answered {
        let devices = &mut self.devices;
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
                return self.run_commands(&lines, out).await;
            }
            Request::Routes(selector) => {
                *devices = Devices::default();
                return self.list_selected(selector, out).await;
            }
            _ => Err(invalid("this holdfast-rib lacks that request")),
        };
        *devices = Devices::default();
        reply?.map_or(Ok(()), |reply| out.push(&reply))
    }
}

/// Between the chunks of a long answer.
async fn flush_and_yield(out: &mut Replies) -> Answered {
    out.flush().await?;
    tokio::task::yield_now().await;
    Ok(())
}
