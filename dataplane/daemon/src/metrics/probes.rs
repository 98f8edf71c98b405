//! Health and readiness.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use holdfast_api::FpmSync;
use holdfast_service::metrics::Probe;
use tokio::time::{sleep, timeout};

use crate::fpm::FpmTotals;
use crate::ports::PortSet;
use crate::writer::Writer;

const WRITER_TIMEOUT: Duration = Duration::from_secs(5);
const NO_TABLE: &str = "no routes yet: no RIB has sent its whole table, and no state file had one";

pub struct Probes {
    writer: Writer,
    fpm: FpmTotals,
    ports: Rc<PortSet>,
    /// It stays set when the RIB goes, as the routes stay.
    has_table: Cell<bool>,
}

impl Probes {
    pub fn new(writer: Writer, fpm: FpmTotals, ports: Rc<PortSet>) -> Self {
        Self {
            writer,
            fpm,
            ports,
            has_table: Cell::new(false),
        }
    }

    /// Looks for the first table, so that one whose RIB leaves between two probes counts too.
    pub async fn watch(&self) {
        while !self.has_table().await {
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn has_table(&self) -> bool {
        if !self.has_table.get() {
            let restored = self.writer.ask(|it| it.state.restored_routes).await;
            let fpm = self.fpm.get().await;
            let is_whole = matches!(fpm.sync, FpmSync::Sweeping | FpmSync::Synced)
                || fpm.messages.get("end_of_copy").is_some_and(|&it| it > 0);
            if restored > 0 || is_whole {
                self.has_table.set(true);
            }
        }
        self.has_table.get()
    }

    pub async fn why_not_ready(&self) -> Vec<String> {
        let mut faults = Vec::new();
        if !self.has_table().await {
            faults.push(NO_TABLE.into());
        }
        for port in self.ports.in_use() {
            if port.ifindex.is_none() {
                faults.push(format!(
                    "port {} is not attached to an interface",
                    port.info.name
                ));
            }
        }
        faults
    }

    /// A worker that stalls needs no probe, since the watchdog then ends the daemon.
    pub async fn faults(&self, probe: Probe) -> Vec<String> {
        let faults = timeout(WRITER_TIMEOUT, async {
            self.writer.ask(|_| ()).await;
            match probe {
                Probe::Readiness => self.why_not_ready().await,
                _ => Vec::new(),
            }
        });
        let stalled = |_| {
            vec![format!(
                "the tables' writer is silent for {WRITER_TIMEOUT:?}"
            )]
        };
        faults.await.unwrap_or_else(stalled)
    }
}
