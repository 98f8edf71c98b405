//! The control socket. A long answer is fetched from the writer in pieces, each a short job.

mod describe;
mod drains;
mod fpm;
mod handover_events;
mod interfaces;
mod monitor;
mod nexthops;
mod packets;
mod pins;
mod routes;

use std::rc::Rc;

use holdfast_api::{Failure, FailureKind, Reply, Request, record};
use holdfast_fpm::Dialect;
use holdfast_service::rpc::{self, ControlSocket, Handler, Limits, Lines};

use crate::clock::Clock;
use crate::fpm::FpmTotals;
use crate::ports::PortSet;
use crate::rte_flow::RteFlow;
use crate::state::Saves;
use crate::status::Reporter;
use crate::workers::Workers;
pub use describe::{Inspector, mode_name};

type Answered = rpc::Answered<Reply>;
type Replies = rpc::Replies<Reply>;

fn failure(kind: FailureKind, message: impl Into<String>) -> Failure {
    record!(Failure {
        kind,
        message: message.into()
    })
}

fn invalid(message: impl Into<String>) -> Failure {
    failure(FailureKind::Invalid, message)
}

fn not_found(message: impl Into<String>) -> Failure {
    failure(FailureKind::NotFound, message)
}

/// What the requests need between them. [`Client::answer`] gives each its part.
pub struct Server {
    pub reporter: Rc<Reporter>,
    pub tables: Inspector,
    pub ports: Rc<PortSet>,
    pub workers: Rc<Workers>,
    pub rte_flow: Rc<RteFlow>,
    pub fpm: FpmTotals,
    pub saves: Saves,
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
        let server = &*self.0;
        let (tables, reporter, ports) = (&server.tables, &server.reporter, &server.ports);
        let (writer, observers) = (&tables.writer, &server.workers.observers);
        let replies = match request {
            Request::Status => vec![Reply::Status(reporter.status().await)],
            Request::Links => reporter.links().into_iter().map(Reply::Link).collect(),
            Request::Drops => Vec::from_iter(reporter.drops().await.into_iter().map(Reply::Drop)),
            Request::Neighbours => interfaces::neighbours(&tables.mirror.read()),
            Request::FpmStats => vec![Reply::FpmStats(server.fpm.get().await)],
            Request::FpmReport => vec![Reply::FpmReport(server.fpm.report().await.into())],
            Request::Lookup(query) => vec![Reply::Lookup(routes::lookup(tables, query).await?)],
            Request::Rules => writer.ask(|it| routes::rules(&it.fib)).await,
            Request::Rebalance(selector) => vec![nexthops::rebalance(writer, selector).await?],
            Request::Drain(asked) => vec![drains::drain(tables, &server.saves, asked).await?],
            Request::Undrain(order) => vec![drains::undrain(writer, &server.saves, order).await?],
            Request::BucketMaps(range) => nexthops::maps(tables, server.clock.now(), range).await,
            Request::DpdkPorts | Request::DpdkFlows | Request::DpdkCounters => {
                server.rte_flow.report(request).await
            }
            Request::FpmClear => {
                server.fpm.clear().await;
                Vec::new()
            }
            // These send their replies as they come.
            Request::Routes(filter) => return routes::list(tables, filter, out).await,
            Request::RouteSummary(filter) => return routes::summary(tables, filter, out).await,
            Request::LabelRoutes => return routes::labels(tables, out).await,
            Request::Nexthops(filter) => return nexthops::list(tables, filter, out).await,
            Request::Buckets(filter) => return nexthops::buckets(tables, filter, out).await,
            Request::BucketTables(of) => return nexthops::tables(tables, of, out).await,
            Request::Drains(filter) => return drains::list(writer, filter, out).await,
            Request::Pins(filter) => return pins::list(tables, filter, out).await,
            Request::HandoverEvents => return handover_events::stream(tables, lines, out).await,
            Request::FpmRecord(of) => return fpm::record(writer, server.dialect, of, out).await,
            Request::Monitor(wants) => return monitor::stream(writer, wants, lines, out).await,
            Request::Trace(of) => return packets::trace(observers, ports, tables, of, out).await,
            Request::Capture(of) => return packets::capture(observers, ports, of, out).await,
            _ => return Err(invalid("this holdfastd lacks that request").into()),
        };
        out.send(replies).await
    }
}
