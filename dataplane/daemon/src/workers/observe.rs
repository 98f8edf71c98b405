//! Shows packets to `trace` and `capture`. While nobody watches, a worker only checks its mailbox.
//!
//! The main thread makes and frees every buffer, so a worker that is watched still allocates nothing.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use crossbeam_queue::ArrayQueue;
use holdfast_api::PacketFilter;
use holdfast_forward::{Flow, Frame, Pipeline, Trace, Verdict};
use holdfast_fpm::Family;
use holdfast_ports::PortId;
use ipnet::IpNet;

use crate::slow_path::WorkerPunts;

pub const MAX_SESSIONS: usize = 4;
const QUEUE_LEN: usize = 4096;
const LONGEST_FRAME: usize = 1 << 16;

/// A [`PacketFilter`] with its names looked up.
pub struct Filter {
    pub headers: PacketFilter,
    pub dev: Option<PortId>,
    pub input: Option<PortId>,
    pub output: Option<PortId>,
    /// Empty for all.
    pub verdicts: Vec<Verdict>,
    /// `None` for a trace.
    pub snap_length: Option<usize>,
}

impl Filter {
    fn matches_arrival(&self, port: PortId, flow: Option<&Flow>) -> bool {
        let wanted = &self.headers;
        let addresses = [flow.map(|it| it.source), flow.map(|it| it.destination)];
        let has = |prefix: Option<IpNet>, found: &[Option<IpAddr>]| {
            prefix.is_none_or(|prefix| found.iter().flatten().any(|it| prefix.contains(it)))
        };
        let ports = [
            flow.map(|it| it.source_port),
            flow.map(|it| it.destination_port),
        ];
        let is = |wanted: Option<u16>, found: &[_]| wanted.is_none() || found.contains(&wanted);
        self.input.is_none_or(|input| input == port)
            && (wanted.family.is_none() || wanted.family == flow.map(|it| Family::of(it.source)))
            && (wanted.ip_protocol.is_none() || wanted.ip_protocol == flow.map(|it| it.protocol))
            && has(wanted.source, &addresses[..1])
            && has(wanted.destination, &addresses[1..])
            && has(wanted.host, &addresses)
            && is(wanted.source_port, &ports[..1])
            && is(wanted.destination_port, &ports[1..])
            && is(wanted.port, &ports)
    }

    /// Whether to show the packet as it came, and as it leaves.
    fn sides(&self, port: PortId, trace: &Trace) -> [bool; 2] {
        let (output, is_verdict) = (PortId(trace.egress), self.verdicts.contains(&trace.verdict));
        let matches = (is_verdict || self.verdicts.is_empty())
            && self.output.is_none_or(|wanted| wanted == output);
        let [comes, leaves] = match self.dev {
            Some(dev) => [dev == port, dev == output],
            None => [self.output.is_none(), self.output.is_some()],
        };
        match self.snap_length {
            Some(_) => [matches && comes, matches && leaves],
            None => [matches && (comes || leaves), false],
        }
    }
}

#[derive(Clone, Copy)]
pub struct ObservedPacket {
    pub time: SystemTime,
    pub port: PortId,
    pub length: usize,
    pub flow: Option<Flow>,
    pub trace: Trace,
    pub outgoing: bool,
}

pub struct Session {
    filter: Filter,
    spare: ArrayQueue<Vec<u8>>,
    seen: ArrayQueue<(ObservedPacket, Vec<u8>)>,
    missed: AtomicU64,
    closed: AtomicBool,
}

impl Session {
    fn offer(&self, observed: ObservedPacket, frame: &[u8]) {
        let Some(mut bytes) = self.spare.pop() else {
            self.missed.fetch_add(1, Relaxed);
            return;
        };
        bytes.extend(&frame[..frame.len().min(bytes.capacity())]);
        // The queue has room for every buffer.
        let _ = self.seen.push((observed, bytes));
    }
}

/// The main thread's end of a session. Dropping it ends the session.
pub struct Subscription(Arc<Session>);

impl Subscription {
    pub fn missed(&self) -> u64 {
        self.0.missed.load(Relaxed)
    }

    pub fn next<T>(&self, describe: impl FnOnce(ObservedPacket, &[u8]) -> T) -> Option<T> {
        let (observed, mut bytes) = self.0.seen.pop()?;
        let described = describe(observed, &bytes);
        bytes.clear();
        let _ = self.0.spare.push(bytes);
        Some(described)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.closed.store(true, Relaxed);
        while self.0.spare.pop().is_some() || self.0.seen.pop().is_some() {}
    }
}

type Mailbox = Arc<ArrayQueue<Arc<Session>>>;

#[derive(Default)]
pub struct Observers {
    mailboxes: Vec<Mailbox>,
    /// Kept until every worker has let go, so that none of them frees one.
    sessions: RefCell<Vec<Arc<Session>>>,
}

impl Observers {
    pub fn add_worker(&mut self) -> Observer {
        let mailbox = Arc::new(ArrayQueue::new(16 * MAX_SESSIONS));
        self.mailboxes.push(Arc::clone(&mailbox));
        Observer {
            mailbox,
            sessions: Vec::with_capacity(MAX_SESSIONS),
            as_it_came: Vec::with_capacity(LONGEST_FRAME),
        }
    }

    /// Every burst that begins after this is watched. `None` if too many are watching.
    pub fn watch(&self, filter: Filter) -> Option<Subscription> {
        let sessions = &mut *self.sessions.borrow_mut();
        sessions.retain(|session| Arc::strong_count(session) > 1);
        let open = sessions.iter().filter(|it| !it.closed.load(Relaxed));
        if open.count() == MAX_SESSIONS || self.mailboxes.iter().any(|it| it.is_full()) {
            return None;
        }
        let spare = ArrayQueue::new(QUEUE_LEN);
        while spare
            .push(Vec::with_capacity(filter.snap_length.unwrap_or(0)))
            .is_ok()
        {}
        let session = Arc::new(Session {
            filter,
            spare,
            seen: ArrayQueue::new(QUEUE_LEN),
            missed: 0.into(),
            closed: false.into(),
        });
        for mailbox in &self.mailboxes {
            let _ = mailbox.push(Arc::clone(&session));
        }
        sessions.push(Arc::clone(&session));
        Some(Subscription(session))
    }
}

/// A worker's end of the sessions.
pub struct Observer {
    mailbox: Mailbox,
    sessions: Vec<Arc<Session>>,
    as_it_came: Vec<u8>,
}

impl Observer {
    #[inline]
    pub fn is_on(&mut self) -> bool {
        !(self.sessions.is_empty() && self.mailbox.is_empty()) && self.follow_sessions()
    }

    #[cold]
    fn follow_sessions(&mut self) -> bool {
        loop {
            self.sessions.retain(|it| !it.closed.load(Relaxed));
            let has_room = self.sessions.len() < MAX_SESSIONS;
            match has_room.then(|| self.mailbox.pop()).flatten() {
                Some(session) => self.sessions.push(session),
                None => return !self.sessions.is_empty(),
            }
        }
    }

    /// As [`Pipeline::process`]. The frames that may match go through one at a time.
    #[cold]
    pub fn process(
        &mut self,
        pipeline: &mut Pipeline,
        port: PortId,
        (frames, egress): (&mut [Frame], &mut [u16]),
        punts: &mut WorkerPunts,
    ) {
        let (now, time) = (punts.now.tick(), SystemTime::now());
        let mut first = 0;
        for index in 0..=frames.len() {
            let flow = frames.get(index).and_then(|frame| Flow::in_frame(frame));
            let sessions = self.sessions.iter();
            let watchers = sessions.filter(|it| it.filter.matches_arrival(port, flow.as_ref()));
            if index < frames.len() && watchers.clone().next().is_none() {
                continue;
            }
            if first < index {
                let unwatched = &mut frames[first..index];
                pipeline.process(port.0, unwatched, &mut egress[first..], now, punts);
            }
            let Some(frame) = frames.get_mut(index) else {
                break;
            };
            first = index + 1;
            self.as_it_came.clear();
            self.as_it_came
                .extend(&frame[..frame.len().min(LONGEST_FRAME)]);
            let trace = pipeline.trace(port.0, frame, now, punts);
            egress[index] = trace.egress;

            for session in watchers {
                let sides = [(false, &self.as_it_came[..]), (true, &frame[..])];
                let shown = sides.into_iter().zip(session.filter.sides(port, &trace));
                for ((outgoing, bytes), _) in shown.filter(|&(_, is_shown)| is_shown) {
                    let observed = ObservedPacket {
                        time,
                        port,
                        length: bytes.len(),
                        flow,
                        trace,
                        outgoing,
                    };
                    session.offer(observed, bytes);
                }
            }
        }
    }
}
