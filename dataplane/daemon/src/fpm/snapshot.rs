//! Encodes the tables as the FPM frames that would build them,
//! for a recording that begins in mid-session.
//!
//! It goes in short steps, between which the peer's own frames are recorded. A step is as new as
//! the frames before it, so a replay of the mixture ends with the same tables.

use holdfast_api::{FpmEvent, FpmEventKind, record};
use holdfast_fib::{Details, Fib, NextHop, RouteView};
use holdfast_fpm::{
    Encoder, Family, Label, LabelRoute, Message, NexthopId, NexthopKind, Route, RouteKey, TableId,
    Target,
};
use ipnet::IpNet;
use tracing::warn;

use crate::fpm_state::Recorder;
use crate::writer::Tables;

const ITEMS_A_STEP: usize = 512;

#[derive(Clone, Copy)]
enum Cursor {
    Start,
    /// Members go before their groups, which other servers may require.
    Objects {
        groups: bool,
        from: NexthopId,
    },
    Routes((TableId, Family), Option<IpNet>),
    /// The routes that wait for a next hop. They follow the others, since a prefix's earlier
    /// route forwards meanwhile.
    Held(Option<RouteKey>),
    Labels(Option<Label>),
    /// After the tables that they lead to.
    Rules,
    End,
}

pub struct Snapshot {
    encoder: Encoder,
    cursor: Cursor,
    /// The ids of an earlier connection mean nothing in this one, so its routes are left out.
    stale_routes: u64,
}

impl Snapshot {
    pub fn new(encoder: Encoder) -> Self {
        Self {
            encoder,
            cursor: Cursor::Start,
            stale_routes: 0,
        }
    }

    /// Returns `None` when the snapshot is complete.
    pub fn step(mut self, tables: &Tables, recorder: &Recorder) -> Option<Self> {
        let (fib, mut messages) = (&tables.fib, Vec::new());
        let mark = |kind, count| {
            let peer = tables.fpm.peer();
            recorder.add(record!(FpmEvent { kind, peer, count }));
        };
        self.cursor = match self.cursor {
            Cursor::Start => {
                mark(FpmEventKind::Snapshot, 0);
                let (groups, from) = (false, NexthopId(0));
                Cursor::Objects { groups, from }
            }
            Cursor::Objects { groups, from } => objects(fib, groups, from, &mut messages),
            Cursor::Routes(part, after) => {
                let last = fib.visit_routes(part, after, ITEMS_A_STEP, |route| match route.stale {
                    true => self.stale_routes += 1,
                    false => messages.extend(installed(&route)),
                });
                last.map_or_else(
                    || part_after(fib, Some(part)),
                    |_| Cursor::Routes(part, last),
                )
            }
            Cursor::Held(after) => {
                let mut last = None;
                for (key, id, details) in fib.held_routes(after).take(ITEMS_A_STEP) {
                    messages.push(new_route(key, Target::Nexthop(id), details));
                    last = Some(key);
                }
                last.map_or(Cursor::Labels(None), |_| Cursor::Held(last))
            }
            Cursor::Labels(after) => {
                let routes = Vec::from_iter(fib.label_routes(after).take(ITEMS_A_STEP));
                for route in &routes {
                    let mut new = LabelRoute::new(route.key, route.spec.paths().collect());
                    new.protocol = route.details.protocol;
                    self.stale_routes += u64::from(route.stale);
                    messages.extend((!route.stale).then_some(Message::NewLabelRoute(new)));
                }
                (routes.last()).map_or(Cursor::Rules, |it| Cursor::Labels(Some(it.key)))
            }
            Cursor::Rules => {
                let current = fib.policy_rules().filter(|it| !it.stale);
                messages.extend(current.map(|it| Message::NewRule(it.rule.clone())));
                Cursor::End
            }
            Cursor::End => {
                if tables.fpm.peer().is_some() && !tables.fpm.copying {
                    self.record(&[Message::EndOfCopy], recorder);
                }
                mark(FpmEventKind::SnapshotEnd, self.stale_routes);
                return None;
            }
        };
        self.record(&messages, recorder);
        Some(self)
    }

    fn record(&self, messages: &[Message], recorder: &Recorder) {
        let (kind, mut bytes) = (FpmEventKind::Frames, Vec::new());
        for message in messages.chunks(1) {
            if let Err(error) = self.encoder.frame(message, &mut bytes) {
                warn!("a recording's snapshot lacks a route or next hop: {error}");
            }
        }
        if !bytes.is_empty() {
            recorder.add(record!(FpmEvent { kind, bytes }));
        }
    }
}

fn objects(fib: &Fib, groups: bool, from: NexthopId, messages: &mut Vec<Message>) -> Cursor {
    let mut next = Some(from);
    for _ in 0..ITEMS_A_STEP {
        let found = next.and_then(|id| fib.nexthop_from(id));
        next = found.and_then(|(it, _)| it.id.0.checked_add(1).map(NexthopId));
        let wanted = found.filter(|(it, _)| matches!(it.kind, NexthopKind::Group(_)) == groups);
        messages.extend(wanted.map(|(it, _)| Message::NewNexthop(it.clone())));
    }
    match next {
        Some(from) => Cursor::Objects { groups, from },
        None if groups => part_after(fib, None),
        None => Cursor::Objects {
            groups: true,
            from: NexthopId(0),
        },
    }
}

fn part_after(fib: &Fib, done: Option<(TableId, Family)>) -> Cursor {
    let tables = fib.routing_tables().into_iter();
    let mut parts = tables.flat_map(|table| [(table, Family::Ipv4), (table, Family::Ipv6)]);
    let next = parts.find(|&part| Some(part) > done);
    next.map_or(Cursor::Held(None), |part| Cursor::Routes(part, None))
}

/// `None` for a route that comes from Linux's addresses.
fn installed(route: &RouteView) -> Option<Message> {
    let members = &route.spec.members;
    let target = match (route.nhid, members.first().map(|it| &it.next_hop)) {
        _ if route.own.is_some() => return None,
        (Some(id), _) => Target::Nexthop(id),
        (None, Some(&NextHop::Discard(discard))) => Target::Discard(discard),
        (None, _) => Target::Paths(route.spec.paths().collect()),
    };
    Some(new_route(route.key, target, route.details))
}

fn new_route(key: RouteKey, target: Target, details: Details) -> Message {
    let mut route = Route::new(key, target);
    (route.protocol, route.metric, route.mtu) = (details.protocol, details.metric, details.mtu);
    route.preferred_source = details.preferred_source;
    Message::NewRoute(route)
}
