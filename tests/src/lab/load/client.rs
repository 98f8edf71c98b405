//! The client's end of the flows. It runs on a thread in the client's namespace.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::{sleep, timeout};

use super::{Fault, Flow, Protocol, Shared, Traffic};
use crate::DEADLINE;

const INTERVAL: Duration = Duration::from_millis(500);

/// Numbers from 0 to 1 that are evenly spread, however many are taken.
fn spread(index: usize) -> f64 {
    (index as f64 * std::f64::consts::SQRT_2).fract()
}

/// Keeps one of the traffic's places filled.
pub async fn run(shared: Arc<Shared>, service: SocketAddr, traffic: Traffic, place: u32) {
    // The first flows are out of step from the start, and so are their successors.
    sleep(INTERVAL.mul_f64(f64::from(place) / f64::from(traffic.flows))).await;
    let mut age = spread(place as usize * 7);
    while !shared.is_finishing.load(Relaxed) {
        let index = {
            let mut flows = shared.flows();
            flows.push(Flow {
                protocol: traffic.protocol,
                port: 0,
                began: Instant::now(),
                server: None,
                ended: None,
                fault: None,
                longest_silence: Duration::ZERO,
            });
            flows.len() - 1
        };
        let life = traffic.life.as_ref().map_or(Duration::MAX, |life| {
            let whole = life.start + (life.end - life.start) * spread(index);
            Duration::from_secs_f64(whole * (1.0 - age))
        });
        age = 0.0;
        let fault = talk(&shared, index, service, life).await.err();
        {
            let flow = &mut shared.flows()[index];
            (flow.ended, flow.fault) = (Some(Instant::now()), fault);
        }
        if fault.is_some() {
            sleep(INTERVAL).await;
        }
    }
}

async fn talk(
    shared: &Shared,
    index: usize,
    service: SocketAddr,
    life: Duration,
) -> Result<(), Fault> {
    let Flow {
        protocol, began, ..
    } = shared.flows()[index];
    let (mut socket, port) = in_time(Socket::connect(protocol, service)).await?;
    shared.flows()[index].port = port;
    let (mut heard, mut is_last) = (began, false);
    loop {
        let answer = in_time(socket.ask()).await;
        {
            let flow = &mut shared.flows()[index];
            flow.longest_silence = flow.longest_silence.max(heard.elapsed());
            if *flow.server.get_or_insert(answer?) != answer? {
                return Err(Fault::MovedTo(answer?));
            }
        }
        if is_last {
            return in_time(socket.close()).await;
        }
        heard = Instant::now();
        let left = life.saturating_sub(began.elapsed());
        sleep(left.min(INTERVAL)).await;
        is_last = left <= INTERVAL || shared.is_finishing.load(Relaxed);
    }
}

async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> Result<T, Fault> {
    let result = timeout(DEADLINE, step).await;
    let result = result.unwrap_or_else(|elapsed| Err(elapsed.into()));
    result.map_err(|error| Fault::Failed(error.kind()))
}

enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl Socket {
    /// With its port.
    async fn connect(protocol: Protocol, service: SocketAddr) -> io::Result<(Self, u16)> {
        if protocol == Protocol::Tcp {
            let stream = TcpStream::connect(service).await?;
            let port = stream.local_addr()?.port();
            return Ok((Self::Tcp(stream), port));
        }
        let socket = match service {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
        };
        socket.connect(service).await?;
        let port = socket.local_addr()?.port();
        Ok((Self::Udp(socket), port))
    }

    /// The number of the server that answers.
    async fn ask(&mut self) -> io::Result<u8> {
        let socket = match self {
            Self::Tcp(stream) => {
                stream.write_u8(b'?').await?;
                return stream.read_u8().await;
            }
            Self::Udp(socket) => socket,
        };
        let mut answer = [0];
        loop {
            socket.send(b"?").await?;
            if let Ok(received) = timeout(INTERVAL, socket.recv(&mut answer)).await {
                return received.map(|_| answer[0]);
            }
        }
    }

    /// A connection is whole only if its FIN reaches its server too.
    async fn close(&mut self) -> io::Result<()> {
        let Self::Tcp(stream) = self else {
            return Ok(());
        };
        stream.shutdown().await?;
        match stream.read(&mut [0]).await? {
            0 => Ok(()),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}
