//! Without handover, activity reports and vetoes keep buckets in place, and nothing else does.

use holdfast_api::{BucketFilter, TableSelector};

use super::*;

pub const SERVICE: &str = "203.0.113.1/32";
const POLICY: &str = "[policy]\nbuckets = 8\nunbalanced-timer = 0\nhandover = \"off\"\n";

/// Returns once the agent has a table of eight buckets for gateways 1 and 2.
fn start<'a>(netns: &Netns, daemon: &'a Holdfastd, vetoes: bool) -> (Agent, FpmSender<'a>) {
    let mut agent = Agent::connect(
        daemon,
        record!(Subscription {
            agent: true,
            vetoes
        }),
    );
    let mut fpm = daemon.fpm();
    fpm.send(&[route(SERVICE, via(netns, &[1, 2]))]);
    agent.catch_up(&mut fpm);
    (agent, fpm)
}

/// The gateway of each bucket's owner.
pub fn owners(daemon: &Holdfastd) -> Vec<Option<IpAddr>> {
    let of = record!(TableSelector {
        route: Some(key(SERVICE))
    });
    let buckets = daemon.buckets(record!(BucketFilter { of }));
    buckets.iter().map(|it| it.path.gateway).collect()
}

/// The same, on which the daemon and the switch must agree.
#[track_caller]
pub fn agreed(daemon: &Holdfastd, agent: &Agent) -> Vec<Option<IpAddr>> {
    let gateways = owners(daemon);
    assert_eq!(gateways, agent.switch.gateways(prefix(SERVICE)));
    gateways
}

pub fn held_by(number: u8, gateways: &[Option<IpAddr>]) -> usize {
    gateways
        .iter()
        .filter(|&&it| it == Some(gateway(number)))
        .count()
}

fn next_proposal(agent: &mut Agent) -> Proposal {
    loop {
        match agent.next() {
            Event::Proposal(proposal) => return proposal,
            Event::Bucket(moved) => panic!("{moved:?} was not agreed"),
            _ => {}
        }
    }
}

#[test]
fn reported_buckets_stay_while_idle_ones_move() {
    let (netns, daemon) = lone_daemon(POLICY);
    let (mut agent, mut fpm) = start(&netns, &daemon, false);
    let (before, table) = (
        agreed(&daemon, &agent),
        agent.switch.table_of(prefix(SERVICE)),
    );
    agent.say(Report::Activity {
        table,
        size: 8,
        buckets: (0..7).collect(),
    });
    wait_until("it is heard", || count(&daemon, "activity_reports") == 1);

    fpm.send(&[route(SERVICE, via(&netns, &[1, 2, 3, 4]))]);
    let events = agent.catch_up(&mut fpm);
    assert!(
        events
            .iter()
            .any(|it| matches!(it, Event::Table(it) if it.copy_of == Some(table)))
    );
    let after = agreed(&daemon, &agent);
    assert_eq!(after[..7], before[..7]);
    assert_ne!(after[7], before[7]);

    daemon.cli("nexthop rebalance");
    let forced = agent
        .catch_up(&mut fpm)
        .into_iter()
        .filter_map(|it| match it {
            Event::Bucket(moved) => Some(moved.forced),
            _ => None,
        });
    assert_eq!(Vec::from_iter(forced), [true; 3]);
    assert_eq!(held_by(3, &agreed(&daemon, &agent)), 2);
}

#[test]
fn a_vetoed_bucket_stays_on_both_sides_and_another_goes_in_its_place() {
    let (netns, daemon) = lone_daemon(POLICY);
    let (mut agent, mut fpm) = start(&netns, &daemon, true);
    let before = agreed(&daemon, &agent);
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2, 3]))]);
    let (mut vetoed, mut moved) = (Vec::new(), 0);
    while moved < 3 {
        match agent.next() {
            Event::Proposal(it) if vetoed.len() < 2 => {
                vetoed.push(it.index as usize);
                agent.say(Report::Veto(it));
            }
            Event::Proposal(it) => agent.say(Report::Accept(it)),
            Event::Bucket(it) => moved += usize::from(!it.forced),
            _ => {}
        }
    }
    let after = agreed(&daemon, &agent);
    assert_eq!(held_by(3, &after), 3);
    assert!(
        vetoed.iter().all(|&index| after[index] == before[index]),
        "{vetoed:?}"
    );
    assert_eq!(
        [count(&daemon, "vetoed"), count(&daemon, "accepted")],
        [2, 3]
    );

    // A member that goes leaves nothing to ask about.
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2]))]);
    let events = agent.catch_up(&mut fpm);
    assert!(!events.iter().any(|it| matches!(it, Event::Proposal(_))));
    assert_eq!(held_by(3, &agreed(&daemon, &agent)), 0);
}

#[test]
fn neither_a_silent_agent_nor_a_dead_one_stops_upkeep() {
    let (netns, daemon) = lone_daemon(POLICY);
    let (mut agent, mut fpm) = start(&netns, &daemon, true);
    fpm.send(&[route(SERVICE, via(&netns, &[1, 2, 3]))]);
    let proposal = next_proposal(&mut agent);
    wait_until("patience ends", || count(&daemon, "unanswered") == 3);
    agent.say(Report::Veto(proposal));
    wait_until("it is too late", || count(&daemon, "outdated_reports") == 1);
    agent.catch_up(&mut fpm);
    assert_eq!(held_by(3, &agreed(&daemon, &agent)), 3);

    fpm.send(&[route(SERVICE, via(&netns, &[1, 2, 3, 4]))]);
    next_proposal(&mut agent);
    drop(agent);
    wait_until("it is balanced", || daemon.status().unbalanced_tables == 0);
}
