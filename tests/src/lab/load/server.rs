//! A server, which answers each byte and each datagram with its host's number.

use std::net::SocketAddr;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::{JoinHandle, JoinSet};

use crate::lab::Host;

const BACKLOG: i32 = 4096;

/// Needs a runtime's context. Aborting the tasks closes all the server's sockets.
pub fn start(host: &Host, service: SocketAddr) -> [JoinHandle<()>; 2] {
    let listener = host.bind_shared(service, std::net::TcpListener::bind);
    let socket = host.bind_shared(service, std::net::UdpSocket::bind);
    let listener = (SockRef::from(&listener).listen(BACKLOG))
        .and_then(|()| listener.set_nonblocking(true))
        .and_then(|()| TcpListener::from_std(listener));
    let socket = (socket.set_nonblocking(true)).and_then(|()| UdpSocket::from_std(socket));
    [
        tokio::spawn(serve_tcp(listener.expect("a listener"), host.number)),
        tokio::spawn(serve_udp(socket.expect("a socket"), host.number)),
    ]
}

async fn serve_tcp(listener: TcpListener, number: u8) {
    let mut connections = JoinSet::new();
    loop {
        let (mut stream, _) = listener.accept().await.expect("accepting");
        connections.spawn(async move {
            while stream.read_u8().await.is_ok() && stream.write_u8(number).await.is_ok() {}
        });
        while connections.try_join_next().is_some() {}
    }
}

async fn serve_udp(socket: UdpSocket, number: u8) {
    loop {
        let (_, client) = socket.recv_from(&mut [0]).await.expect("receiving");
        // The link may be down, and the client asks again.
        let _ = socket.send_to(&[number], client).await;
    }
}
