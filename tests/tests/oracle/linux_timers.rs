//! Under real traffic, Linux and `holdfastd` move the same buckets for the same reasons.
//!
//! The two hash differently, so each gets its own flows, chosen to keep the same buckets busy.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use holdfast_api::{FlowQuery, record};
use holdfast_fpm::*;
use holdfast_tests::{DEADLINE, Holdfastd, Netns, Veth, wait_for, wait_until};

use crate::twins::*;

const BUCKETS: u32 = 8;
const GROUP: u32 = 100;
/// Gives Linux's buckets away, with a member for each.
const PROBE_GROUP: u32 = 101;
const CLIENT: &str = "192.0.2.2";
const SERVICE: &str = "203.0.113.1";
const SOURCE_PORT: u16 = 4000;
const IDLE: Duration = Duration::from_secs(2);

struct Side {
    router: Netns,
    socket: UdpSocket,
    /// A destination port for each bucket.
    ports: BTreeMap<u32, u16>,
    _sink: Netns,
}

impl Side {
    fn new(name: &str) -> Self {
        let (client, router, sink) = (Netns::new("client"), Netns::new(name), Netns::new("sink"));
        Veth::new(&router, "eth0", &client, "eth0").create();
        Veth::new(&router, "eth1", &sink, "eth0").create();
        router.ip_batch("address add 192.0.2.1/24 dev eth0\naddress add 198.18.0.1/16 dev eth1\n");
        for n in 1..=BUCKETS {
            router.ip(&format!(
                "neigh add {} lladdr 02:00:00:00:00:{n:02} dev eth1",
                gateway(n)
            ));
        }
        client.ip_batch(&format!(
            "address add {CLIENT}/24 dev eth0\nroute add default via 192.0.2.1\n"
        ));
        sink.ip(&format!("address add {SERVICE}/32 dev eth0"));
        let socket = client
            .enter(|| UdpSocket::bind((CLIENT, SOURCE_PORT)))
            .unwrap();
        Self {
            router,
            socket,
            ports: BTreeMap::new(),
            _sink: sink,
        }
    }

    fn members(&self) -> Vec<Message> {
        let interface = self.router.ifindex("eth1");
        (1..=BUCKETS).map(|id| member(id, id, interface)).collect()
    }

    fn find_ports(&mut self, bucket_of: impl Fn(&Netns, u16) -> u32) {
        for port in 1..1000 {
            self.ports.insert(bucket_of(&self.router, port), port);
            if self.ports.len() == BUCKETS as usize {
                return;
            }
        }
        panic!("found flows for {:?} only", self.ports);
    }
}

fn linux_side() -> Side {
    let mut side = Side::new("linux");
    let router = &side.router;
    router.set_forwarding(true);
    // Policy 1 would reuse the sending socket's own hash, which veth passes on.
    router.sysctl("net.ipv4.fib_multipath_hash_policy", "3");
    router.sysctl("net.ipv4.fib_multipath_hash_fields", "55");
    let one_each: Vec<_> = (1..=BUCKETS).map(|id| (id, 1)).collect();
    let settings = Resilience {
        buckets: Some(BUCKETS as u16),
        ..Resilience::default()
    };
    router.netlink(&side.members()).unwrap();
    let probe = [
        group(PROBE_GROUP, &one_each, Some(settings)),
        route("203.0.113.0/24", PROBE_GROUP),
    ];
    router.netlink(&probe).unwrap();
    let layout = owners(linux_buckets(router, PROBE_GROUP));
    side.find_ports(|router, port| {
        let flow = format!(
            "{SERVICE} from {CLIENT} iif eth0 ipproto udp sport {SOURCE_PORT} dport {port}"
        );
        let chosen = &router.ip_json(&format!("route get {flow}"))[0]["gateway"];
        layout
            .iter()
            .position(|&id| *chosen == gateway(id).to_string())
            .unwrap() as u32
    });
    side
}

struct Twins {
    linux: Side,
    ours: Side,
    daemon: Holdfastd,
    busy: Mutex<Vec<u32>>,
}

fn settings(unbalanced_timer: Duration) -> Option<Resilience> {
    Some(Resilience {
        buckets: Some(BUCKETS as u16),
        idle_timer: Some(IDLE),
        unbalanced_timer: Some(unbalanced_timer),
    })
}

impl Twins {
    /// Runs `scenario` on a group of members 1 and 2, with a way to send to both routers.
    fn run(
        unbalanced_timer: Duration,
        scenario: impl FnOnce(&Self, &mut dyn FnMut(&[(u32, u16)])),
    ) {
        let (linux, mut ours) = (linux_side(), Side::new("holdfast"));
        let daemon = Holdfastd::builder()
            .netns(&ours.router)
            .port("eth0")
            .port("eth1")
            .start();
        let start = [
            group(GROUP, &[(1, 1), (2, 1)], settings(unbalanced_timer)),
            route("203.0.113.0/24", GROUP),
        ];
        linux.router.netlink(&start).unwrap();
        daemon.fpm().send(&[&ours.members()[..], &start].concat());
        ours.find_ports(|_, destination_port| {
            let flow = record!(FlowQuery {
                destination: SERVICE.parse().ok(),
                source: CLIENT.parse().ok(),
                ip_protocol: 17,
                source_port: SOURCE_PORT,
                destination_port,
            });
            daemon.lookup(flow).bucket.unwrap()
        });

        let twins = Self {
            linux,
            ours,
            daemon,
            busy: Mutex::default(),
        };
        let mut fpm = twins.daemon.fpm();
        fpm.send(&[&twins.ours.members()[..], &start].concat());
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| twins.send_traffic(&done));
            let mut replace = |members: &[(u32, u16)]| {
                let message = [group(GROUP, members, Some(Resilience::default()))];
                twins.linux.router.netlink(&message).unwrap();
                fpm.send(&message);
            };
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                scenario(&twins, &mut replace)
            }));
            done.store(true, Relaxed);
            outcome.unwrap_or_else(|failure| std::panic::resume_unwind(failure));
        });
        assert!(twins.daemon.status().verdicts["forwarded"] > 0);
    }

    fn send_traffic(&self, done: &AtomicBool) {
        let start = Instant::now();
        while !done.load(Relaxed) && start.elapsed() < 3 * DEADLINE {
            for bucket in self.busy.lock().unwrap().iter() {
                for side in [&self.linux, &self.ours] {
                    side.socket
                        .send_to(b"busy", (SERVICE, side.ports[bucket]))
                        .unwrap();
                }
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    fn buckets(&self) -> [Vec<(u32, f64)>; 2] {
        [
            linux_buckets(&self.linux.router, GROUP),
            our_buckets(&self.daemon, GROUP),
        ]
    }

    /// Returns once both routers see exactly these buckets as busy.
    fn keep_busy(&self, wanted: &[u32]) {
        *self.busy.lock().unwrap() = wanted.to_vec();
        wait_for("the same buckets are busy", || {
            let is_right = |(index, &(_, idle)): (u32, &(u32, f64))| match wanted.contains(&index) {
                true => idle < 0.5,
                false => idle > IDLE.as_secs_f64() + 0.1,
            };
            let both = self.buckets();
            let right = both.iter().all(|buckets| (0..).zip(buckets).all(is_right));
            right.then_some(()).ok_or(format!("{both:?}"))
        });
    }

    fn layouts(&self) -> [Vec<u32>; 2] {
        self.buckets().map(owners)
    }

    fn wait_for_layout(&self, layout: [u32; 8]) {
        wait_for("both have the layout", || match self.layouts() {
            both if both == [layout; 2] => Ok(()),
            both => Err(format!("{both:?}")),
        });
    }
}

#[test]
fn idle_buckets_move_at_once_and_busy_ones_when_they_fall_idle() {
    Twins::run(Duration::ZERO, |twins, replace| {
        assert_eq!(twins.layouts(), [[2, 2, 2, 2, 1, 1, 1, 1]; 2]);
        twins.keep_busy(&[0, 2, 4, 5, 6, 7]);
        replace(&[(1, 1), (2, 1), (3, 2)]);
        let partly = [2, 3, 2, 3, 1, 1, 1, 1];
        assert_eq!(twins.layouts(), [partly; 2]);

        // With no unbalanced timer, busy buckets outlast any number of upkeep rounds.
        wait_until("both are unbalanced for two idle timers", || {
            let words = format!("nexthop get id {GROUP}");
            let both = [
                twins.linux.router.ip_json(&words),
                twins.daemon.cli_json(&words),
            ];
            let time =
                |shown: &serde_json::Value| shown[0]["resilient_args"]["unbalanced_time"].as_f64();
            both.iter()
                .all(|shown| time(shown) > Some(2.0 * IDLE.as_secs_f64()))
        });
        assert_eq!(twins.layouts(), [partly; 2]);

        *twins.busy.lock().unwrap() = vec![0, 2, 4, 5, 7];
        twins.wait_for_layout([2, 3, 2, 3, 1, 1, 3, 1]);

        // A member that leaves gives up even its busy buckets.
        replace(&[(1, 1), (3, 2)]);
        assert_eq!(twins.layouts(), [[3, 3, 3, 3, 1, 1, 3, 1]; 2]);
    });
}

#[test]
fn the_unbalanced_timer_moves_busy_buckets_and_not_before_it_is_due() {
    const UNBALANCED: Duration = Duration::from_secs(5);
    Twins::run(UNBALANCED, |twins, replace| {
        // A bucket's idle time also restarts when it is made, so let that pass first.
        twins.keep_busy(&[]);
        twins.keep_busy(&[0, 1, 2, 3, 4, 5, 6, 7]);
        let (before, start) = (twins.layouts(), Instant::now());
        replace(&[(1, 1), (2, 1), (3, 1), (4, 1)]);
        wait_until("either moves a bucket", || twins.layouts() != before);
        assert!(start.elapsed() >= UNBALANCED);
        twins.wait_for_layout([4, 4, 2, 2, 3, 3, 1, 1]);
        assert_eq!(
            twins.daemon.status().bucket_migrations["unbalanced_timer"],
            4
        );
    });
}
