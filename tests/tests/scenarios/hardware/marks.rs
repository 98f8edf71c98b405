//! Marks show in the CLI, and decide the RIB's offload replies.

use std::io::{Read, Write};
use std::net::TcpStream;

use holdfast_fpm::{Decoder, Dialect, Encoder, FrameBuffer, Offload};

use super::*;

const ROUTES: [&str; 3] = ["203.0.113.1/32", "203.0.113.2/32", "203.0.113.3/32"];

struct Rib(TcpStream, FrameBuffer);

impl Rib {
    fn send(&mut self, message: Message) {
        let mut bytes = Vec::new();
        Encoder::default().frame(&[message], &mut bytes).unwrap();
        self.0.write_all(&bytes).unwrap();
    }

    fn reply(&mut self) -> (RouteKey, Offload) {
        let (mut dialect, mut messages) = (Dialect::default(), Vec::new());
        dialect.replies = true;
        loop {
            if let Some(frame) = self.1.next_frame().unwrap() {
                Decoder::new(dialect).frame(frame, &mut messages).unwrap();
                let Message::NewRoute(route) = &messages[0] else {
                    panic!("{messages:?}")
                };
                return (route.key, route.offload.unwrap());
            }
            let mut byte = [0];
            self.0.read_exact(&mut byte).unwrap();
            self.1.extend(&byte);
        }
    }
}

fn shows(daemon: &Holdfastd, command: &str, word: &str) -> bool {
    daemon.cli(command).split_whitespace().any(|it| it == word)
}

#[test]
fn replies_wait_for_marks_until_the_agent_goes() {
    let (netns, daemon) = lone_daemon("[fpm]\noffload-replies = true");
    let mut agent = Agent::connect(
        &daemon,
        record!(Subscription {
            agent: true,
            marks: true
        }),
    );
    let address = daemon.fpm_address();
    let stream = netns.enter(|| TcpStream::connect(address)).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut rib = Rib(stream, FrameBuffer::default());
    let mut add = |agent: &mut Agent, to: &str, gateways: &[u8]| {
        rib.send(route(to, via(&netns, gateways)));
        while !matches!(agent.next(), Event::Route(it) if it.to == prefix(to)) {}
        agent.switch.seq
    };
    let seqs = ROUTES.map(|to| add(&mut agent, to, &[1, 2]));
    let replaced = add(&mut agent, ROUTES[0], &[1]);
    let mark = |at: usize, seq, mark| {
        agent.say(Report::MarkRoute {
            seq,
            to: prefix(ROUTES[at]),
            mark,
        })
    };

    // The first route has changed since.
    mark(0, seqs[0], Mark::Offloaded);
    mark(2, seqs[2], Mark::Failed);
    assert_eq!(rib.reply(), (key(ROUTES[2]), Offload::Failed));
    assert!(shows(
        &daemon,
        "route show 203.0.113.3",
        "rt_offload_failed"
    ));
    assert!(!shows(&daemon, "route show", "rt_offload"));
    mark(0, replaced, Mark::Trapped);
    assert_eq!(rib.reply(), (key(ROUTES[0]), Offload::Done));
    assert_eq!(
        daemon.cli_json("route show 203.0.113.1")[0]["flags"][0],
        "rt_trap"
    );
    mark(0, replaced, Mark::Failed);
    assert_eq!(rib.reply(), (key(ROUTES[0]), Offload::Failed));

    let (table, buckets) = (agent.switch.table_of(prefix(ROUTES[1])), Some(vec![5]));
    agent.say(Report::MarkBuckets {
        seq: replaced,
        table,
        buckets,
        mark: Mark::Trapped,
    });
    let bucket = |index| format!("nexthop bucket get route 203.0.113.2 index {index}");
    wait_until("the bucket is marked", || {
        shows(&daemon, &bucket(5), "trap")
    });
    assert!(!shows(&daemon, &bucket(4), "trap"));

    drop(agent);
    assert_eq!(
        ROUTES.map(|_| rib.reply()),
        ROUTES.map(|to| (key(to), Offload::Done))
    );
    assert!(!daemon.cli("route show").contains("rt_"));
    assert!(!shows(&daemon, &bucket(5), "trap"));
}

#[test]
fn the_example_agent_marks_what_it_has_room_for() {
    let (netns, daemon) = lone_daemon("");
    let run_dir = daemon.run_dir().to_owned();
    let mut fpm = daemon.fpm();
    let routes = (0..40).map(|it| route(&format!("203.0.113.{it}/32"), via(&netns, &[1, 2])));
    fpm.send(&Vec::from_iter(routes));
    let example = std::thread::spawn(move || example::serve(&run_dir, 20));
    wait_until("the last has failed", || {
        shows(&daemon, "route show 203.0.113.39", "rt_offload_failed")
    });
    assert!(shows(&daemon, "route show 203.0.113.0", "rt_offload"));
    assert!(shows(
        &daemon,
        "route show table local 198.51.100.1",
        "rt_trap"
    ));
    assert!(shows(
        &daemon,
        "nexthop bucket get route 203.0.113.0 index 9",
        "offload"
    ));
    assert!(daemon.metrics().contains("holdfast_hardware_agent 1"));
    drop(fpm);
    daemon.stop();
    assert!(example.join().unwrap().is_err());
}
