//! The control socket. A long answer is fetched from the writer in pieces, each a short job.

mod fpm;
mod interfaces;
mod monitor;
mod mpls;
mod nexthops;
mod packets;
mod pbr;
mod routes;

use std::io;
use std::rc::Rc;

use holdfast_api::{Failure, FailureKind, Reply, Request, record};
use holdfast_fpm::Dialect;
use holdfast_service::ControlSocket;
use holdfast_service::clients::{Activity, Clients, Listener, linger};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedWriteHalf;

use crate::clock::Clock;
use crate::fpm::FpmTotals;
use crate::kernel::SharedMirror;
use crate::ports::PortSet;
use crate::rte_flow::RteFlow;
use crate::status::Reporter;
use crate::workers::Workers;
use crate::writer::Writer;

const MAX_REQUEST: u64 = 64 << 10;

/// Why an answer ends early.
enum Stop {
    Failed(Failure),
    ClientGone,
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<io::Error> for Stop {
    fn from(_: io::Error) -> Self {
        Self::ClientGone
    }
}

type Answered = Result<(), Stop>;

fn failure(kind: FailureKind, message: impl Into<String>) -> Failure {
    record!(Failure {
        kind,
        message: message.into()
    })
}

struct Replies {
    stream: BufWriter<OwnedWriteHalf>,
    line: Vec<u8>,
    activity: Activity,
}

impl Replies {
    async fn send(&mut self, replies: impl IntoIterator<Item = Reply>) -> Answered {
        for reply in replies {
            self.line.clear();
            serde_json::to_writer(&mut self.line, &reply).map_err(io::Error::from)?;
            self.line.push(b'\n');
            self.stream.write_all(&self.line).await?;
        }
        self.activity.note();
        Ok(())
    }

    async fn flush(&mut self) -> Answered {
        Ok(self.stream.flush().await?)
    }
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
    let mut clients = Clients::new(Listener::Control, |reason| {
        let refusal = Reply::Error(failure(FailureKind::Invalid, reason));
        format!("{}\n", serde_json::json!(refusal))
    });
    loop {
        let server = Rc::clone(&server);
        clients.admit(socket.accept().await, |stream, activity| async move {
            converse(&server, stream, activity).await
        });
    }
}

async fn converse(server: &Server, stream: UnixStream, activity: Activity) -> Answered {
    let (requests, stream) = stream.into_split();
    let mut requests = BufReader::new(requests);
    let mut replies = Replies {
        stream: BufWriter::with_capacity(64 << 10, stream),
        line: Vec::new(),
        activity,
    };
    loop {
        let mut line = Vec::new();
        let mut limited = (&mut requests).take(MAX_REQUEST);
        if limited.read_until(b'\n', &mut line).await? == 0 {
            return Ok(());
        }
        replies.activity.note();
        let too_long = limited.limit() == 0 && !line.ends_with(b"\n");
        let answered = match serde_json::from_slice(&line) {
            _ if too_long => {
                let reason = Listener::Control.refuse_request("64 KiB");
                Err(failure(FailureKind::Invalid, reason).into())
            }
            Ok(Request::Monitor(wants)) => {
                monitor::stream(&server.writer, wants, &mut requests, &mut replies).await
            }
            Ok(request) => answer(server, request, &mut replies).await,
            Err(error) => {
                Err(failure(FailureKind::Invalid, format!("bad request: {error}")).into())
            }
        };
        let last = match answered {
            Ok(()) => Reply::Done,
            Err(Stop::Failed(failure)) => Reply::Error(failure),
            Err(gone) => return Err(gone),
        };
        replies.send([last]).await?;
        replies.flush().await?;
        if too_long {
            linger(&mut requests).await;
            return Ok(());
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
