//! The AgentX sub-agent, which keeps a session with the master for as long as `agentx` is set.

mod mib;
mod pdu;
mod rows;
mod session;

use std::cell::Cell;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::daemon::{Counter, Daemon};

const RETRY: Duration = Duration::from_secs(1);
/// How long the master may take to accept, to answer or to read.
const PATIENCE: Duration = Duration::from_secs(15);

/// Where the master listens, as snmpd's `agentXSocket` spells it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Master {
    Unix(PathBuf),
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

impl fmt::Display for Master {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "{}", path.display()),
            Self::Tcp(address) => write!(f, "tcp:{address}"),
        }
    }
}

#[derive(Default)]
pub struct State {
    /// The master has accepted every subtree.
    pub is_registered: Cell<bool>,
    pub requests: Counter,
    pub refused_requests: Counter,
    pub connection_errors: Counter,
}

pub async fn serve(daemon: &Daemon) {
    let mut services = daemon.services.subscribe();
    while services.wait_for(|it| it.agentx).await.is_ok() {
        tokio::select! {
            () = stay_connected(daemon) => {}
            _ = services.wait_for(|it| !it.agentx) => {}
        }
        daemon.snmp.is_registered.set(false);
    }
}

async fn stay_connected(daemon: &Daemon) {
    let (master, mut last_cause) = (&daemon.arguments.agentx_socket, String::new());
    loop {
        let Err(error) = connect(daemon, master).await;
        daemon.snmp.connection_errors.add(1);
        let cause = format!("{error:#}");
        if daemon.snmp.is_registered.replace(false) || cause != last_cause {
            warn!(
                "no AgentX session with {master}: {cause}; retrying. snmpd needs `master agentx`, \
                 and --agentx-socket must name its socket"
            );
        }
        last_cause = cause;
        sleep(RETRY).await;
    }
}

async fn connect(daemon: &Daemon, master: &Master) -> Result<std::convert::Infallible> {
    match master {
        Master::Unix(path) => session::run(daemon, UnixStream::connect(path).await?).await,
        Master::Tcp(address) => {
            let stream = timeout(PATIENCE, TcpStream::connect(address)).await??;
            stream.set_nodelay(true)?;
            session::run(daemon, stream).await
        }
    }
}

#[cfg(test)]
mod tests;
