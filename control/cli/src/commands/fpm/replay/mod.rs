//! `holdfast fpm replay`: sends a file's frames, unaltered, to an FPM server.

mod progress;
mod server;

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Instant;

use holdfast_api::{ClientError, DEFAULT_RUN_DIR, FpmEventKind, Request, Status};
use holdfast_fpm::DEFAULT_PORT;

use super::counted;
use super::file::{Item, Position, Reader};
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::syntax::{Words, abbreviates};
use progress::Progress;
use server::Server;

pub fn run(mut words: Words, mut context: Context) -> Result {
    let name = words.value()?;
    let (mut addresses, mut realtime, mut hold) = (None, false, false);
    while let Some(word) = words.next() {
        match word {
            "to" => addresses = Some(resolve(words.value()?)?),
            _ if abbreviates(word, "realtime") => realtime = true,
            _ if abbreviates(word, "hold") => hold = true,
            _ if word.contains([':', '.']) => addresses = Some(resolve(word)?),
            _ => return Err(Error::wrong(word, "give to, realtime or hold")),
        }
    }
    let mut reader = Reader::open(name)?;
    if realtime && !reader.has_times() {
        let why = format!("\"{name}\" is a raw stream, which has no times");
        return Err(Error::input(why));
    }
    let addresses = match addresses {
        Some(addresses) => addresses,
        None => vec![own_server(&mut context)?],
    };

    let mut server = Server::connect(&addresses)?;
    let (started, progress) = (Instant::now(), Progress::show(reader.size));
    let (mut first_time, mut is_new_connection) = (None, false);
    let sent = reader.visit(|Position { offset, time }, entry| {
        match entry {
            Item::Frame(frame) => {
                if let Some(time) = time.filter(|_| realtime) {
                    let due = time.saturating_sub(*first_time.get_or_insert(time));
                    if let Some(wait) = due.checked_sub(started.elapsed()) {
                        server.flush()?;
                        std::thread::sleep(wait);
                    }
                }
                if std::mem::take(&mut is_new_connection) {
                    server.reconnect()?;
                }
                server.send(frame)?;
                progress.note(offset, server.frames);
            }
            Item::Broken(error) => {
                complain(format_args!("left out at byte {offset}: {error}"));
            }
            Item::Event { kind, count, .. } => match kind {
                FpmEventKind::Connected | FpmEventKind::Snapshot => {
                    is_new_connection = server.frames > 0;
                }
                FpmEventKind::Gap => complain(format_args!(
                    "the recording lacks {count} bytes at byte {offset}"
                )),
                _ => {}
            },
        }
        Ok(())
    });
    // The frames before a cut in the file still count.
    let delivered = match hold && sent.is_ok() {
        true => server.flush(),
        false => server.close(),
    };
    drop(progress);
    let (frames, address) = (counted(server.frames, "frame"), server.address);
    if let Err(error) = sent {
        complain(format_args!("stopped after {frames}"));
        return Err(error);
    }
    delivered?;
    if hold {
        complain(format_args!("sent {frames} to {address}; Ctrl-C closes"));
        return server.hold();
    }
    let seconds = started.elapsed().as_secs_f64();
    context.output.object(|record| {
        let replies = server.replies;
        record.text(format_args!(
            "sent {frames} ({} bytes) to {address} in {seconds:.2} s; replies: {replies}",
            server.bytes
        ));
        record.json("server", address);
        record.json("frames", server.frames);
        record.json("bytes", server.bytes);
        record.json("replies", replies);
        record.json("seconds", seconds);
    })
}

fn resolve(word: &str) -> Result<Vec<SocketAddr>> {
    let addresses = match word.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => return Ok(vec![(address, DEFAULT_PORT).into()]),
        Err(_) if word.contains(':') => word.to_socket_addrs(),
        Err(_) => (word, DEFAULT_PORT).to_socket_addrs(),
    };
    let unknown = |error| Error::Input(format!("Cannot find the server \"{word}\": {error}"));
    Ok(addresses.map_err(unknown)?.collect())
}

/// Where holdfastd listens, or the standard address if none is running.
fn own_server(context: &mut Context) -> Result<SocketAddr> {
    let standard = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT));
    let status = match context.daemon.one::<Status>(Request::Status) {
        // With --run-dir, never fall back to the standard port, where another daemon may listen.
        Err(Error::Daemon(ClientError::Connect { cause, .. }))
            if context.options.run_dir == Path::new(DEFAULT_RUN_DIR)
                && cause.kind() != ErrorKind::PermissionDenied =>
        {
            return Ok(standard);
        }
        status => status?,
    };
    let mut address = status.fpm_listen.unwrap_or(standard);
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    match status.fpm_peer {
        None => Ok(address),
        Some(peer) => Err(Error::refused(format!(
            "a replay would displace the RIB at {peer}; add \"to {address}\" if that is meant"
        ))),
    }
}
