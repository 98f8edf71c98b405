//! Listening sockets.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use tokio::net::{TcpListener, TcpSocket};
use tracing::warn;

/// Leaves the address that was bound in `address`. `flag` is the option that sets it.
pub fn listen(address: &mut SocketAddr, flag: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.bind(*address)?;
        socket.listen(128)
    };
    let listener = bind().map_err(|error| {
        anyhow::anyhow!("cannot listen on {address}: {error}; choose another with {flag}")
    })?;
    *address = listener.local_addr()?;
    Ok(listener)
}

/// Waits for the next connection. An error such as a lack of descriptors may pass, so it retries.
pub async fn accept<T>(mut attempt: impl AsyncFnMut() -> std::io::Result<T>) -> T {
    loop {
        match attempt().await {
            Ok(connection) => return connection,
            Err(error) => warn!("cannot accept a connection: {error}"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
