//! The thread for the rare work that workers punt: packets whose neighbour is not yet known or
//! whose interface is no port, IPv4 options and fragmentation, and ICMP errors. All of it leaves
//! through Linux's driver.

mod errors;
mod limit;
mod options;
mod output;
mod pending;
mod punts;
mod queue;

use std::cell::RefCell;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_api::Counters;
use holdfast_forward::{Punt, PuntReason, fragments};
use holdfast_service::fatal;
use tokio::sync::{mpsc, oneshot};
use tokio::time::interval;

use crate::kernel::{NeighbourChanges, SharedMirror};
pub use errors::IcmpErrors;
pub use output::Output;
use punts::PuntClass;
pub use punts::{FilledQueues, Punts, WorkerPunts};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

type Query = oneshot::Sender<Counters>;

/// The thread ends when the last of these is dropped.
#[derive(Clone)]
pub struct SlowPath(mpsc::UnboundedSender<Query>);

/// What the thread works with.
pub struct Handler {
    pub punts: Arc<Punts>,
    pub mirror: SharedMirror,
    pub output: RefCell<Output>,
    pub errors: IcmpErrors,
}

impl SlowPath {
    pub fn spawn(
        handler: Handler,
        neighbours: NeighbourChanges,
        heartbeat: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self> {
        const CANNOT: &str = "cannot start the slow path";
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().build().context(CANNOT)?;
        let (sender, queries) = mpsc::unbounded_channel();
        let run = move || {
            runtime.spawn(heartbeat);
            if let Err(error) = runtime.block_on(handler.serve(neighbours, queries)) {
                fatal::end(format_args!(
                    "the slow path cannot read its queues: {error:#}"
                ));
            }
        };
        let thread = thread::Builder::new().name("slow-path".into()).spawn(run);
        thread.context(CANNOT)?;
        Ok(Self(sender))
    }

    /// The outcomes so far. The packets that wait now are in none of them.
    pub async fn counters(&self) -> Counters {
        let (query, answer) = oneshot::channel();
        // If the thread has gone, the answer says so.
        let _ = self.0.send(query);
        answer.await.expect("the slow path's thread has died")
    }
}

impl Handler {
    async fn serve(
        &self,
        mut neighbours: NeighbourChanges,
        mut queries: mpsc::UnboundedReceiver<Query>,
    ) -> Result<()> {
        let serve = |class| {
            let handle = async |punt, packet: &mut [u8]| self.handle(punt, packet).await;
            self.punts.queue(class).serve(handle)
        };
        let control = async {
            let mut retries = interval(RETRY_INTERVAL);
            loop {
                tokio::select! {
                    _ = retries.tick() => self.output.borrow_mut().retry(),
                    Some((key, neighbour)) = neighbours.recv() => {
                        self.output.borrow_mut().neighbour_changed(key, neighbour);
                    }
                    query = queries.recv() => match query {
                        Some(query) => drop(query.send(self.counters())),
                        None => return Ok(()),
                    }
                }
            }
        };
        tokio::select! {
            result = serve(PuntClass::Gateways) => result,
            result = serve(PuntClass::Hosts) => result,
            result = serve(PuntClass::Rework) => result,
            result = serve(PuntClass::Errors) => result,
            result = control => result,
        }
    }

    async fn handle(&self, punt: Punt, packet: &mut [u8]) {
        let (ingress, added) = (punt.ingress, punt.added);
        match punt.reason {
            PuntReason::Send(key) => {
                (self.output.borrow_mut()).deliver(ingress, key, added, packet)
            }
            PuntReason::Rework(key, mtu) => {
                let (headers, packet) = packet.split_at_mut(added.headers_len());
                options::record(&self.mirror, ingress, key, packet);
                let (pieces, mut output) = (fragments(packet, mtu), self.output.borrow_mut());
                output.outcomes.fragmented += u64::from(pieces.len() > 1);
                for piece in pieces {
                    output.deliver(ingress, key, added, &added.around(headers, &piece));
                }
            }
            PuntReason::Report(problem) => {
                let id = self.output.borrow().outcomes.icmp_made as u16;
                let made = self.errors.make(ingress, problem, packet, id).await;
                let mut output = self.output.borrow_mut();
                let Some((way, error)) = made else {
                    return output.outcomes.icmp_no_route += 1;
                };
                output.outcomes.icmp_made += 1;
                output.deliver(ingress, way.neighbour, way.added, &error);
            }
        }
    }

    fn counters(&self) -> Counters {
        let outcomes = &self.output.borrow().outcomes;
        let counters = [
            ("sent", outcomes.sent),
            ("send_failed", outcomes.send_failed),
            ("hold_full", outcomes.hold_full),
            ("unresolved", outcomes.unresolved),
            ("fragmented", outcomes.fragmented),
            ("icmp_made", outcomes.icmp_made),
            ("icmp_limited", self.punts.limited()),
            ("icmp_no_route", outcomes.icmp_no_route),
        ];
        counters.map(|(name, it)| (name.to_owned(), it)).into()
    }
}
