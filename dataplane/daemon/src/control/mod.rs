//! The control socket. A long answer is fetched from the writer in pieces, each a short job.

mod describe;
pub mod drops;
mod fpm;
mod interfaces;
mod monitor;
mod nexthops;
mod packets;
mod routes;
pub mod status;
mod steering;

use std::io;
use std::rc::Rc;

use holdfast_api::{Failure, FailureKind, Reply, Request, record};
use holdfast_service::ControlSocket;
use holdfast_service::clients::{Activity, Clients, Listener, linger};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedWriteHalf;

use crate::daemon::Daemon;
pub use describe::route_kind;
pub use interfaces::ports;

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

pub async fn serve(daemon: &Rc<Daemon>, socket: &ControlSocket) {
    let mut clients = Clients::new(Listener::Control, |reason| {
        let refusal = Reply::Error(failure(FailureKind::Invalid, reason));
        format!("{}\n", serde_json::json!(refusal))
    });
    loop {
        let daemon = Rc::clone(daemon);
        clients.admit(socket.accept().await, |stream, activity| async move {
            converse(&daemon, stream, activity).await
        });
    }
}

async fn converse(daemon: &Daemon, stream: UnixStream, activity: Activity) -> Answered {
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
                monitor::stream(daemon, wants, &mut requests, &mut replies).await
            }
            Ok(request) => answer(daemon, request, &mut replies).await,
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

async fn answer(daemon: &Daemon, request: Request, out: &mut Replies) -> Answered {
    match request {
        Request::Status => {
            out.send([Reply::Status(status::status(daemon).await)])
                .await
        }
        Request::FpmStats => out.send([Reply::FpmStats(status::fpm(daemon).await)]).await,
        Request::FpmReport => fpm::report(daemon, out).await,
        Request::FpmClear => fpm::clear(daemon).await,
        Request::FpmRecord(wanted) => fpm::record(daemon, wanted, out).await,
        Request::Links => out.send(ports(daemon).into_iter().map(Reply::Link)).await,
        Request::Neighbours => out.send(interfaces::neighbours(daemon)).await,
        Request::Routes(filter) => routes::list(daemon, filter, out).await,
        Request::RouteSummary(filter) => routes::summary(daemon, filter, out).await,
        Request::Lookup(query) => routes::lookup(daemon, query, out).await,
        Request::Nexthops(filter) => nexthops::list(daemon, filter, out).await,
        Request::Buckets(filter) => nexthops::buckets(daemon, filter, out).await,
        Request::BucketTables(selector) => nexthops::tables(daemon, selector, out).await,
        Request::Rebalance(selector) => nexthops::rebalance(daemon, selector, out).await,
        Request::BucketMaps(range) => nexthops::maps(daemon, range, out).await,
        Request::LabelRoutes => steering::labels(daemon, out).await,
        Request::Rules => steering::rules(daemon, out).await,
        Request::DpdkPorts | Request::DpdkFlows | Request::DpdkCounters => {
            out.send(daemon.flows.report(request).await).await
        }
        Request::Drops => out.send(drops::list(daemon)).await,
        Request::Trace(filter) => packets::trace(daemon, filter, out).await,
        Request::Capture(filter) => packets::capture(daemon, filter, out).await,
        _ => Err(failure(FailureKind::Invalid, "this holdfastd lacks that request").into()),
    }
}
