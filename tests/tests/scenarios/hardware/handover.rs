//! Hardware cannot pin: it keeps a learning bucket where it was, and from version 2 it traps it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use holdfast_api::SOCKET_NAME;
use holdfast_fpm::NexthopKind;
use holdfast_tests::lab::{Connections, Network, Ports};

use super::buckets::{SERVICE, agreed, held_by, owners};
use super::*;
use crate::messages::{by_id, ecmp, group, nexthop};

/// Long enough that a bucket is still busy when the test's next step reaches the daemon.
const POLICY: &str = "[policy]\nbuckets = 8\nidle-timer = 3\nhash-seed = 1\n";

fn connect(daemon: &Holdfastd, version: u32, vetoes: bool) -> Agent {
    Agent::with_version(
        daemon,
        record!(Subscription {
            agent: true,
            vetoes
        }),
        version,
    )
}

impl Agent {
    fn report_all_busy(&self) {
        let table = self.switch.table_of(prefix(SERVICE));
        self.say(Report::Activity {
            table,
            size: 8,
            buckets: (0..8).collect(),
        });
    }

    /// Reads events, and reports every bucket as busy between them.
    #[track_caller]
    fn stay_busy_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) {
        wait_until(what, || {
            self.report_all_busy();
            while let Ok(next) = self.events.recv_timeout(Duration::from_millis(20)) {
                self.switch.apply(&next);
                if let Event::Proposal(it) = next.event {
                    self.say(Report::Veto(it));
                }
            }
            done(self)
        });
    }

    fn gateways(&self) -> Vec<Option<IpAddr>> {
        self.switch.gateways(prefix(SERVICE))
    }

    fn trapped(&self) -> Vec<u32> {
        let table = self.switch.table_of(prefix(SERVICE));
        Vec::from_iter(self.switch.trapped[&table].iter().copied())
    }

    /// Sends `change` while every bucket is busy. Returns the gateways from before.
    fn change_while_busy(
        &mut self,
        (daemon, fpm): (&Holdfastd, &mut FpmSender),
        change: &[Message],
    ) -> Vec<Option<IpAddr>> {
        self.catch_up(fpm);
        let (before, reports) = (agreed(daemon, self), count(daemon, "activity_reports"));
        self.report_all_busy();
        wait_until("it is heard", || {
            count(daemon, "activity_reports") > reports
        });
        fpm.send(change);
        self.catch_up(fpm);
        before
    }
}

fn differing(one: &[Option<IpAddr>], other: &[Option<IpAddr>]) -> Vec<u32> {
    Vec::from_iter((0..8).filter(|&index| one[index as usize] != other[index as usize]))
}

#[test]
fn version_1_sees_a_busy_bucket_move_only_when_the_unbalanced_timer_says_so() {
    let (netns, daemon) = lone_daemon(&format!("{POLICY}unbalanced-timer = 6"));
    let (mut agent, mut fpm) = (connect(&daemon, VERSION, false), daemon.fpm());
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2]))]);
    let (change, began) = (
        [route(SERVICE, via(&netns, &[1, 2, 3, 4]))],
        daemon.status().uptime,
    );
    let before = agent.change_while_busy((&daemon, &mut fpm), &change);
    assert_eq!(agent.gateways(), before);
    assert_eq!(differing(&before, &owners(&daemon)).len(), 4);

    // A snapshot in the middle has the keys of version 1, and no other.
    let mut socket = UnixStream::connect(daemon.run_dir().join(SOCKET_NAME)).unwrap();
    writeln!(socket, r#"{{"request":"monitor","version":1}}"#).unwrap();
    let lines = BufReader::new(socket).lines().map(Result::unwrap);
    let lines = String::from_iter(lines.take_while(|it| !it.contains("synced")));
    assert!(
        lines.contains("copy_of") && !lines.contains("trapped"),
        "{lines}"
    );

    agent.stay_busy_until("the buckets move", |it| held_by(3, &it.gateways()) > 0);
    assert!(daemon.status().uptime - began >= 6.0);
    agent.catch_up(&mut fpm);
    assert_eq!(held_by(4, &agreed(&daemon, &agent)), 2);
}

#[test]
fn version_1_is_asked_before_a_handover_ends() {
    let (netns, daemon) = lone_daemon(&format!("{POLICY}unbalanced-timer = 0"));
    let (mut agent, mut fpm) = (connect(&daemon, VERSION, true), daemon.fpm());
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2]))]);
    agent.change_while_busy(
        (&daemon, &mut fpm),
        &[route(SERVICE, via(&netns, &[1, 2, 3, 4]))],
    );
    let mut accepted = std::collections::BTreeSet::new();
    while agent.gateways() != owners(&daemon) {
        match agent.next() {
            Event::Proposal(it) => {
                accepted.insert(it.index);
                agent.say(Report::Accept(it));
            }
            Event::Bucket(it) => assert!(accepted.contains(&it.index)),
            _ => {}
        }
    }
    assert_eq!(accepted.len(), 4);
}

cases!(version_2_traps_until_the_handover_ends_however_busy_it_is {
    a_member_joins: ("", &[1, 2, 3, 4]),
    in_consistent_mode: ("mode = 'consistent'", &[1, 2, 3, 4]),
    a_withdrawn_member_drains: ("drain-timer = 600", &[1, 3]),
});
fn version_2_traps_until_the_handover_ends_however_busy_it_is(more: &str, members: &[u8]) {
    let (netns, daemon) = lone_daemon(&format!("{POLICY}unbalanced-timer = 0\n{more}"));
    let (mut agent, mut fpm) = (connect(&daemon, TRAPPING_VERSION, true), daemon.fpm());
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2]))]);
    let change = [route(SERVICE, via(&netns, members))];
    let before = agent.change_while_busy((&daemon, &mut fpm), &change);
    let after = owners(&daemon);
    assert_ne!(after, before);
    assert_eq!(
        (agent.gateways(), agent.trapped()),
        (before.clone(), differing(&before, &after))
    );

    agent.stay_busy_until("nothing is trapped", |it| it.trapped().is_empty());
    assert_eq!(agreed(&daemon, &agent), after);
    assert_eq!(count(&daemon, "vetoed"), 0);
    wait_until("the switch has only the members", || {
        agent.catch_up(&mut fpm);
        let adjacencies = agent.switch.adjacencies.values();
        adjacencies.filter(|it| it.gateway.is_some()).count() == members.len()
    });
}

#[test]
fn a_shared_table_keeps_its_id_and_buckets_until_one_group_changes() {
    const TWIN: &str = "203.0.113.2/32";
    let (netns, daemon) = lone_daemon("[policy]\nbuckets = 8");
    let mut agent = connect(&daemon, TRAPPING_VERSION, false);
    let path = |id: u32| {
        let path = Path::via(gateway(id as u8 % 10), netns.ifindex("v0"));
        nexthop(id, NexthopKind::Path(path))
    };
    let mut fpm = daemon.fpm();
    fpm.send(&[path(1), path(2), nexthop(9, group(&[(1, 1), (2, 1)], None))]);
    fpm.send(&[route(SERVICE, by_id(9)), route(TWIN, by_id(9))]);
    agent.catch_up(&mut fpm);
    let table = agent.switch.table_of(prefix(SERVICE));

    let renamed = nexthop(19, group(&[(12, 1), (11, 1)], None));
    let change = [path(11), path(12), renamed, route(SERVICE, by_id(19))];
    let before = agent.change_while_busy((&daemon, &mut fpm), &change);
    assert_eq!(
        [SERVICE, TWIN].map(|it| agent.switch.table_of(prefix(it))),
        [table; 2]
    );
    assert_eq!(
        (agreed(&daemon, &agent), agent.trapped()),
        (before.clone(), vec![])
    );

    fpm.send(&[
        path(13),
        nexthop(19, group(&[(12, 1), (11, 1), (13, 2)], None)),
    ]);
    agent.catch_up(&mut fpm);
    assert_eq!(agent.trapped(), differing(&before, &owners(&daemon)));
    assert_eq!(
        (agent.gateways(), agent.trapped().len()),
        (before.clone(), 4)
    );
    assert_eq!(agent.switch.gateways(prefix(TWIN)), before);
    assert!(agent.switch.trapped[&agent.switch.table_of(prefix(TWIN))].is_empty());
}

/// The workers stand in for the switch, and their pins keep the buckets trapped.
#[test]
fn a_bucket_stays_trapped_while_it_has_pins() {
    let lab = Network::new(3, Some(Ports::Xdp)).start(POLICY);
    let (mut agent, mut fpm) = (
        connect(&lab.daemon, TRAPPING_VERSION, false),
        lab.daemon.fpm(),
    );
    let address = key(SERVICE).destination.addr();
    fpm.send(&ecmp(&lab, address, 10, &[1]));
    let mut open = Connections::new(&lab.hosts[0], &lab.hosts[1..], address);
    open.open_up_to(200);
    fpm.send(&ecmp(&lab, address, 11, &[1, 2]));
    let newcomer = Some(lab.hosts[2].address(holdfast_fpm::Family::Ipv4));
    wait_until("the learning has ended", || {
        assert_eq!(open.probe(&[1]).broken, 0);
        agent.catch_up(&mut fpm);
        agent
            .gateways()
            .iter()
            .filter(|&&it| it == newcomer)
            .count()
            == 4
    });
    assert_eq!(open.probe(&[1]).broken, 0);
    agent.catch_up(&mut fpm);
    assert_eq!(agent.trapped().len(), 4);

    drop(open);
    agent.stay_busy_until("the pins have gone", |it| it.trapped().is_empty());
}
