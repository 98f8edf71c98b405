//! The stream of the forwarding tables, for programs that copy them into hardware.
//!
//! `docs/hardware.md` defines the protocol. [`Monitor`] is its client.

use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

pub use crate::stream::*;
use crate::{Client, ClientError, Reply, Request, rpc};

/// As many as fit in the daemon's longest line.
const BUCKETS_A_LINE: usize = 8192;

#[derive(Debug)]
pub struct Monitor {
    client: Client,
    reporter: Reporter,
    first: Option<Numbered>,
}

/// The way back to the daemon. Any thread may have a clone.
#[derive(Clone, Debug)]
pub struct Reporter(Arc<Mutex<UnixStream>>);

impl Monitor {
    /// Returns once the daemon has accepted the subscription.
    pub fn connect(run_dir: &Path, subscription: Subscription) -> Result<Self, ClientError> {
        Self::connect_with_version(run_dir, subscription, VERSION)
    }

    /// A daemon that lacks the version refuses with [`ClientError::Failed`].
    pub fn connect_with_version(
        run_dir: &Path,
        mut subscription: Subscription,
        version: u32,
    ) -> Result<Self, ClientError> {
        subscription.version = version;
        let mut client = Client::connect(run_dir)?;
        drop(client.request(&Request::Monitor(subscription))?);
        let reporter = Reporter(Arc::new(client.0.socket().try_clone()?.into()));
        let mut monitor = Self {
            client,
            reporter,
            first: None,
        };
        monitor.first = Some(monitor.next_event()?);
        Ok(monitor)
    }

    /// Waits for the next event. After an error, connect again.
    pub fn next_event(&mut self) -> Result<Numbered, ClientError> {
        if let Some(first) = self.first.take() {
            return Ok(first);
        }
        loop {
            match self.client.0.answer().next().transpose()? {
                Some(Reply::Event(event)) => return Ok(event),
                Some(_) => {}
                None => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
            }
        }
    }

    pub fn reporter(&self) -> Reporter {
        self.reporter.clone()
    }
}

impl Drop for Monitor {
    /// A reporter that lives on must not keep the agent's place.
    fn drop(&mut self) {
        let _ = self.client.0.socket().shutdown(Shutdown::Both);
    }
}

impl Reporter {
    /// A long list of buckets goes as several reports.
    pub fn send(&self, report: &Report) -> Result<(), ClientError> {
        let mut report = report.clone();
        let mut rest = match &mut report {
            Report::Activity { buckets, .. }
            | Report::MarkBuckets {
                buckets: Some(buckets),
                ..
            } => std::mem::take(buckets),
            _ => Vec::new(),
        };
        loop {
            if let Report::Activity { buckets, .. }
            | Report::MarkBuckets {
                buckets: Some(buckets),
                ..
            } = &mut report
            {
                *buckets = rest.split_off(rest.len().saturating_sub(BUCKETS_A_LINE));
            }
            let mut line = Vec::new();
            rpc::encode(&report, &mut line)?;
            self.0
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .write_all(&line)?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Ends the connection, which wakes a thread that waits in [`Monitor::next_event`].
    pub fn close(&self) {
        let socket = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = socket.shutdown(Shutdown::Both);
    }
}
