//! The AgentX sub-agent, which keeps a session with the master for as long as `agentx` is set.

mod mib;
mod pdu;
mod rows;
mod session;

use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::report::Counter;
use crate::shared_rib::SharedRib;

const RETRY: Duration = Duration::from_secs(1);
/// How long the master may take to accept, to answer or to read.
const MASTER_TIMEOUT: Duration = Duration::from_secs(15);

/// Where the master listens, as snmpd's `agentXSocket` spells it.
#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display)]
pub enum Master {
    #[display("{}", _0.display())]
    Unix(PathBuf),
    #[display("tcp:{_0}")]
    Tcp(SocketAddr),
}

impl FromStr for Master {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let path = text.strip_prefix("unix:").unwrap_or(text);
        if path.starts_with('/') {
            return Ok(Self::Unix(path.into()));
        }
        let address = text.strip_prefix("tcp:").or(text.strip_prefix("tcp6:"));
        let address = address.and_then(|it| match it.strip_prefix("localhost:") {
            Some(port) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
            None => it.parse().ok(),
        });
        (address.map(Self::Tcp)).ok_or("expected an absolute path, or tcp:ADDRESS:PORT")
    }
}

pub struct SubAgent {
    rib: Rc<SharedRib>,
    master: Master,
    enabled: watch::Sender<bool>,
    /// The master has accepted every subtree.
    pub is_registered: Cell<bool>,
    pub requests: Counter,
    pub refused_requests: Counter,
    pub connection_errors: Counter,
}

impl SubAgent {
    pub fn new(rib: &Rc<SharedRib>, master: Master) -> Self {
        Self {
            rib: Rc::clone(rib),
            master,
            enabled: watch::Sender::new(false),
            is_registered: Cell::new(false),
            requests: Counter::default(),
            refused_requests: Counter::default(),
            connection_errors: Counter::default(),
        }
    }

    pub fn set_enabled(&self, enabled: bool) {
        self.rib.borrow_mut().index_selected(enabled);
        self.enabled.send_replace(enabled);
    }

    pub fn is_enabled(&self) -> bool {
        *self.enabled.borrow()
    }

    pub async fn serve(&self) {
        let mut enabled = self.enabled.subscribe();
        while enabled.wait_for(|&on| on).await.is_ok() {
            tokio::select! {
                () = self.stay_connected() => {}
                _ = enabled.wait_for(|&on| !on) => {}
            }
            self.is_registered.set(false);
        }
    }

    async fn stay_connected(&self) {
        let (master, mut last_cause) = (&self.master, String::new());
        loop {
            let Err(error) = self.connect().await;
            self.connection_errors.add(1);
            let cause = format!("{error:#}");
            if self.is_registered.replace(false) || cause != last_cause {
                warn!(
                    "no AgentX session with {master}: {cause}; retrying. snmpd needs `master agentx`, \
                     and --agentx-socket must name its socket"
                );
            }
            last_cause = cause;
            sleep(RETRY).await;
        }
    }

    async fn connect(&self) -> Result<std::convert::Infallible> {
        match &self.master {
            Master::Unix(path) => session::run(self, UnixStream::connect(path).await?).await,
            Master::Tcp(address) => {
                let stream = timeout(MASTER_TIMEOUT, TcpStream::connect(address)).await??;
                stream.set_nodelay(true)?;
                session::run(self, stream).await
            }
        }
    }
}

#[cfg(test)]
mod tests;
