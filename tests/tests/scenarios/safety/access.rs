//! Who reaches the control sockets and `/metrics`, how many at a time, and with how long a request.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use holdfast_fpm::{Discard, Target};
use holdfast_tests::{
    DEADLINE, HoldfastRib, Holdfastd, Netns, binary, command, run, scratch_dir, wait_for,
    wait_until,
};

use super::NOBODY;
use crate::messages::route;

const MAX_CLIENTS: usize = 128;
/// Each daemon's socket, a command that uses it, and its longest request.
const SOCKETS: [(&str, &str, usize); 2] = [
    ("holdfastd.sock", "status", 64 << 10),
    ("holdfast-rib.sock", "rib show ip route", 64 << 20),
];

fn both_daemons() -> (Netns, Holdfastd, HoldfastRib) {
    let router = Netns::new("router");
    let daemon = Holdfastd::builder().netns(&router).start();
    let rib = HoldfastRib::builder(&router).feeding(&daemon).start();
    (router, daemon, rib)
}

fn connect(daemon: &Holdfastd, socket: &str) -> UnixStream {
    let stream = UnixStream::connect(daemon.run_dir().join(socket)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream
}

fn first_line(mut stream: impl Read + Write, request: &[u8]) -> String {
    stream.write_all(request).unwrap();
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    line
}

fn refused(rib: &HoldfastRib, cause: &str) -> u64 {
    let metrics = rib.metrics();
    let series = format!("holdfast_rib_refused_clients_total{{cause=\"{cause}\"}} ");
    let value = metrics.lines().find_map(|line| line.strip_prefix(&series));
    value.unwrap().parse().unwrap()
}

#[test]
fn another_user_is_refused() {
    let (_router, daemon, _rib) = both_daemons();
    // The build directory may be closed to other users.
    let dir = scratch_dir();
    let program = dir.path().join("holdfast");
    run(
        command("install --mode=755")
            .arg(binary("holdfast"))
            .arg(&program),
        "",
    )
    .success();
    for (socket, words, _) in SOCKETS {
        assert_eq!(
            daemon.run_dir().join(socket).metadata().unwrap().mode() & 0o777,
            0o600
        );
        let mut cli = command(&format!(
            "setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"
        ));
        cli.arg(&program).args(daemon.cli_command(words).get_args());
        let finished = run(&mut cli, "");
        assert!(
            finished.stderr.contains("Permission denied"),
            "{finished:?}"
        );
        daemon.cli(words);
    }
}

#[test]
fn a_request_that_is_too_long_is_refused() {
    let (router, daemon, rib) = both_daemons();
    for (socket, words, limit) in SOCKETS {
        let answer = first_line(connect(&daemon, socket), &vec![b'x'; limit + (1 << 20)]);
        assert!(
            answer.contains("the request is too long; the limit is 64"),
            "{answer}"
        );
        daemon.cli(words);
    }
    let scraper = router
        .enter(|| TcpStream::connect("127.0.0.1:9621"))
        .unwrap();
    let request = format!("GET /metrics HTTP/1.1\r\nLong: {}", "x".repeat(200 << 10));
    assert!(first_line(scraper, request.as_bytes()).contains(" 431 "));
    assert_eq!(refused(&rib, "control_request_size"), 1);
    assert_eq!(refused(&rib, "metrics_request_size"), 1);
    assert!(daemon.process().log().contains("the request is too long"));
}

#[test]
fn clients_past_the_limit_are_refused_until_an_idle_one_gives_way() {
    const GET: &[u8] = b"GET /metrics HTTP/1.0\r\n\r\n";
    let (router, daemon, rib) = both_daemons();
    let scraper = || {
        router
            .enter(|| TcpStream::connect("127.0.0.1:9621"))
            .unwrap()
    };
    let _idle_scrapers: Vec<_> = (0..MAX_CLIENTS).map(|_| scraper()).collect();
    assert!(first_line(scraper(), GET).contains(" 503 "));
    let _idle_clients = SOCKETS.map(|(socket, words, _)| {
        let idle: Vec<_> = (0..MAX_CLIENTS).map(|_| connect(&daemon, socket)).collect();
        let stderr = daemon.try_cli(words).stderr;
        assert!(
            stderr.contains("too many connections; the limit is 128"),
            "{stderr}"
        );
        assert!(first_line(&idle[1], b"?\n").contains("bad request"));
        idle
    });
    for _ in 0..200 {
        first_line(connect(&daemon, SOCKETS[0].0), b"?\n");
    }
    let log = daemon.process().log();
    assert!(
        (1..=100).contains(&log.matches("refused a control client").count()),
        "{log}"
    );

    wait_until("a scrape gets in", || {
        first_line(scraper(), GET).contains(" 200 ")
    });
    for (_, words, _) in SOCKETS {
        wait_until("a command gets in", || {
            daemon.try_cli(words).status.success()
        });
    }
    for cause in [
        "control_connections",
        "control_idle",
        "metrics_connections",
        "metrics_idle",
    ] {
        assert_ne!(refused(&rib, cause), 0, "{cause}");
    }
}

#[test]
fn a_client_that_stops_reading_delays_nobody() {
    let (router, daemon, rib) = both_daemons();
    let add = |n: u32| format!("route add blackhole 198.19.{}.{}/32\n", n / 256, n % 256);
    rib.batch(&(0..10_000).map(add).collect::<String>());
    wait_until("the dataplane has the routes", || {
        daemon.status().routes.ipv4 >= 10_000
    });
    // Each answer is far longer than the sockets' buffers.
    let dumps = [
        "{\"request\":\"routes\"}\n",
        "{\"commands\":[\"show ip route json\"]}\n",
    ];
    let _stuck = [0, 1].map(|it| {
        let stream = connect(&daemon, SOCKETS[it].0);
        let first = first_line(&stream, dumps[it].as_bytes());
        assert!(first.contains("198.19."), "{first}");
        stream
    });
    let address = daemon.status().metrics_listen.unwrap();
    let mut stuck_scraper = router.enter(|| TcpStream::connect(address)).unwrap();
    stuck_scraper
        .write_all(&b"GET /metrics HTTP/1.1\r\n\r\n".repeat(1000))
        .unwrap();

    rib.cli("route add blackhole 203.0.113.0/24");
    wait_until("the change arrives", || {
        daemon.cli("route show").contains("203.0.113.0/24")
    });
    assert!(daemon.metrics().contains("holdfast_routes"));
    daemon.stop();
}

#[test]
fn a_log_that_is_not_read_stalls_nothing() {
    let dir = scratch_dir();
    let fifo = dir.path().join("log");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut pipe = std::fs::File::options()
        .read(true)
        .write(true)
        .open(&fifo)
        .unwrap();
    let script = dir.path().join("start");
    std::fs::write(&script, format!("exec \"$@\" 2>{}", fifo.display())).unwrap();
    let daemon = Holdfastd::builder()
        .netns(&Netns::new("router"))
        .wrapper(&format!("sh {}", script.display()))
        .start();
    let mut start_up = Vec::new();
    wait_for("start-up is logged", || {
        let mut bytes = [0; 4096];
        let length = pipe.read(&mut bytes).unwrap();
        start_up.extend(&bytes[..length]);
        let log = String::from_utf8_lossy(&start_up);
        log.contains("ready").then_some(()).ok_or(log.into())
    });
    let capacity = nix::fcntl::fcntl(&pipe, nix::fcntl::F_GETPIPE_SZ).unwrap();
    pipe.write_all(&vec![b'x'; capacity as usize]).unwrap();

    // A connection is logged, and so is the stop.
    daemon
        .fpm()
        .send(&[route("203.0.113.0/24", Target::Discard(Discard::Blackhole))]);
    assert!(daemon.cli("route show").contains("203.0.113.0/24"));
    daemon.stop();
}
