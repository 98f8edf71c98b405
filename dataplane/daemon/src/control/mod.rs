//! The control socket. A long answer is fetched from the writer in pieces, each a short job.

mod fpm;
mod interfaces;
mod monitor;
mod mpls;
mod nexthops;
mod packets;
mod pbr;
mod routes;

use std::rc::Rc;

use holdfast_api::{Failure, FailureKind, Reply, Request, record};
use holdfast_fpm::Dialect;
use holdfast_service::rpc::{self, ControlSocket, Handler, Limits, Lines};

use crate::clock::Clock;
use crate::fpm::FpmTotals;
use crate::kernel::SharedMirror;
use crate::ports::PortSet;
use crate::rte_flow::RteFlow;
use crate::status::Reporter;
use crate::workers::Workers;
use crate::writer::Writer;

type Answered = rpc::Answered<Reply>;
type Replies = rpc::Replies<Reply>;

fn failure(kind: FailureKind, message: impl Into<String>) -> Failure {
    record!(Failure {
        kind,
        message: message.into()
    })
}

/// What the requests need between them. [`answer`] gives each its part.
pub struct Server {
    pub reporter: Rc<Reporter>,
    pub writer: Writer,
    pub mirror: SharedMirror,
    pub ports: Rc<PortSet>,
    pub workers: Rc<Workers>,
    pub rte_flow: Rc<RteFlow>,
    pub fpm: FpmTotals,
    pub dialect: Dialect,
    pub clock: Clock,
}

pub async fn serve(server: Server, socket: &ControlSocket) {
    let server = Rc::new(server);
    rpc::serve(socket, || Client(Rc::clone(&server))).await;
}

struct Client(Rc<Server>);

impl Handler for Client {
    type Request = Request;
    type Reply = Reply;
    const LIMITS: Limits = Limits {
        line: 64 << 10,
        read: 8 << 10,
    };

    async fn answer(&mut self, request: Request, lines: &mut Lines, out: &mut Replies) -> Answered {
        match request {
            Request::Monitor(wants) => monitor::stream(&self.0.writer, wants, lines, out).await,
            request => answer(&self.0, request, out).await,
        }
    }
}

async fn answer(server: &Server, request: Request, out: &mut Replies) -> Answered {
    let (writer, mirror, reporter) = (&server.writer, &server.mirror, &server.reporter);
    let (observers, ports) = (&server.workers.observers, &server.ports);
    match request {
        Request::Status => out.send([Reply::Status(reporter.status().await)]).await,
        Request::FpmStats => out.send([Reply::FpmStats(server.fpm.get().await)]).await,
        Request::FpmReport => fpm::report(&server.fpm, out).await,
        Request::FpmClear => fpm::clear(&server.fpm).await,
        Request::FpmRecord(wanted) => fpm::record(writer, server.dialect, wanted, out).await,
        Request::Links => {
            out.send(reporter.links().into_iter().map(Reply::Link))
                .await
        }
        Request::Neighbours => {
            let neighbours = interfaces::neighbours(&mirror.read());
            out.send(neighbours).await
        }
        Request::Routes(filter) => routes::list(writer, mirror, filter, out).await,
        Request::RouteSummary(filter) => routes::summary(writer, mirror, filter, out).await,
        Request::Lookup(query) => routes::lookup(writer, mirror, query, out).await,
        Request::Nexthops(filter) => nexthops::list(writer, mirror, filter, out).await,
        Request::Buckets(filter) => nexthops::buckets(writer, mirror, filter, out).await,
        Request::BucketTables(selector) => nexthops::tables(writer, mirror, selector, out).await,
        Request::Rebalance(selector) => nexthops::rebalance(writer, selector, out).await,
        Request::BucketMaps(range) => {
            nexthops::maps(writer, mirror, server.clock, range, out).await
        }
        Request::LabelRoutes => mpls::labels(writer, mirror, out).await,
        Request::Rules => pbr::rules(writer, out).await,
        Request::DpdkPorts | Request::DpdkFlows | Request::DpdkCounters => {
            out.send(server.rte_flow.report(request).await).await
        }
        Request::Drops => {
            out.send(reporter.drops().await.into_iter().map(Reply::Drop))
                .await
        }
        Request::Trace(filter) => {
            packets::trace(observers, ports, writer, mirror, filter, out).await
        }
        Request::Capture(filter) => packets::capture(observers, ports, filter, out).await,
        _ => Err(failure(FailureKind::Invalid, "this holdfastd lacks that request").into()),
    }
}
