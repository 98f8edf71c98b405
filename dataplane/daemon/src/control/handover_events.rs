//! The stream of drains, members' states and handovers.
//!
//! It compares each look at the tables with the last one, so it costs nothing while nobody listens.
//! A state that lasts less long than the pause between two looks may go unreported.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use holdfast_api::{
    DrainInfo, DrainOrder, HandoverEvent, HandoverPhase, MemberChange, PhaseChange, Reply, record,
};
use holdfast_fib::{Destination, MemberIndex, MemberState, TableView};
use holdfast_service::rpc::{Lines, Stop};

use super::describe::{Describer, Inspector, table_handover};
use super::{Answered, Replies, drains};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// A pause is this many times as long as the look before it, which bounds the writer's share.
const PAUSE_FACTOR: u32 = 10;
/// The buckets that one job may read.
const BUCKETS_A_JOB: u32 = 1 << 16;

/// What was last reported of a table. Nothing is kept of one that has the default.
#[derive(Default, PartialEq)]
struct Reported {
    phase: HandoverPhase,
    inactive: Vec<(MemberIndex, MemberState)>,
}

/// By serial number.
#[derive(Default)]
struct Look {
    last: HashMap<u64, Reported>,
    this: HashMap<u64, Reported>,
    events: Vec<HandoverEvent>,
}

pub async fn stream(tables: &Inspector, lines: &mut Lines, out: &mut Replies) -> Answered {
    let closed = async {
        while lines.read().await.unwrap_or(false) {
            while lines.next_buffered().is_some() {}
        }
    };
    tokio::select! {
        ended = send_events(tables, out) => ended,
        () = closed => Err(Stop::Closed),
    }
}

async fn send_events(tables: &Inspector, out: &mut Replies) -> Answered {
    let (mut look, mut old_drains) = (Look::default(), Vec::new());
    loop {
        let started = Instant::now();
        let drains = drains::matching(&tables.writer, DrainOrder::default()).await;
        look.events = drain_events(&old_drains, &drains);
        old_drains = drains;
        let mut next = Some(0);
        while let Some(from) = next {
            (next, look) = tables.ask(move |it| (look.step(it, from), look)).await;
        }
        // A table that has gone goes unreported, as its routes' new table tells the rest.
        look.last = std::mem::take(&mut look.this);
        let pause = SHORTEST_PAUSE.max(started.elapsed() * PAUSE_FACTOR);
        out.send(look.events.drain(..).map(Reply::HandoverEvent))
            .await?;
        out.flush().await?;
        tokio::time::sleep(pause).await;
    }
}

fn drain_events(old: &[DrainInfo], new: &[DrainInfo]) -> Vec<HandoverEvent> {
    let name = |it: &DrainInfo| (it.order.gateway, it.order.dev.clone(), it.order.route);
    let states: HashMap<_, _> = old.iter().map(|it| (name(it), it.state)).collect();
    let in_force: HashSet<_> = new.iter().map(name).collect();
    let ended = old.iter().filter(|it| !in_force.contains(&name(it)));
    let changed = (new.iter()).filter(|it| states.get(&name(it)) != Some(&it.state));
    let ended = ended.map(|it| HandoverEvent::Undrain(it.order.clone()));
    (ended.chain(changed.cloned().map(HandoverEvent::Drain))).collect()
}

impl Look {
    fn step(&mut self, describer: Describer, from: usize) -> Option<usize> {
        let mut buckets = 0;
        describer.fib.visit_tables(from, |table| {
            buckets += self.compare(describer, &table);
            match buckets < BUCKETS_A_JOB {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        })
    }

    /// Returns how many buckets it may have read.
    fn compare(&mut self, describer: Describer, view: &TableView) -> u32 {
        let (table, handover) = (view.serial(), table_handover(view));
        let inactive = (view.member_states()).filter(|it| it.1 != MemberState::Active);
        let new = Reported {
            phase: handover.phase,
            inactive: inactive.collect(),
        };
        let old = self.last.remove(&table).unwrap_or_default();
        if old == new && new == Reported::default() {
            return 0;
        }
        let route = (describer.fib.sample_route(view)).and_then(Destination::prefix);
        if old.inactive != new.inactive {
            for member in view.members() {
                let before = old.inactive.iter().find(|it| it.0 == member.index);
                if before.map_or(MemberState::Active, |it| it.1) != member.state {
                    let member = describer.member(&member);
                    let change = record!(MemberChange {
                        table,
                        route,
                        member
                    });
                    self.events.push(HandoverEvent::Member(change));
                }
            }
        }
        if old.phase != new.phase {
            let change = record!(PhaseChange {
                table,
                route,
                handover
            });
            self.events.push(HandoverEvent::Handover(change));
        }
        self.this.insert(table, new);
        view.size()
    }
}
