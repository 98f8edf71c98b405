//! Every lookup during churn gives the old answer or the new one.
//!
//! A worker notes which updates each of its bursts overlapped. If that is at most one, each flow
//! must leave exactly as it does with the writer at rest, before or after. A burst that was held
//! up for longer must use a gateway that the route had meanwhile, and a MAC that it had.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use holdfast_fib::*;
use holdfast_forward::{Frame, Pipeline, Punt, PuntSink, Simd};

use super::churn::{Churn, Meaning, Observer, SITES, destination, mac};
use crate::rig::{hashes, link};

const UPDATES: usize = 20_000;
/// Bursts that overlapped an update. The run goes on until it has seen these.
const OVERLAPS: usize = 100;
/// Two for each family of each site.
const FLOWS: usize = SITES * 4;

/// By flow, the MAC that it leaves for, or zeros if it does not.
type Answers = [[u8; 6]; FLOWS];
type Worker = Box<dyn FnMut(Tick) -> Answers + Send>;

fn site_and_family(flow: usize) -> (usize, usize) {
    (flow / 4, flow / 2 % 2)
}

fn destinations() -> [IpAddr; FLOWS] {
    std::array::from_fn(site_and_family).map(|(site, family)| destination(site, family))
}

/// Like a burst, it holds the indices of each stage for all flows before it follows them.
fn scalar_worker(churn: &mut Churn) -> Worker {
    let mut reader = churn.rig.fib.reader().unwrap();
    let destinations = destinations();
    Box::new(move |now| {
        let (view, mut hashes) = (reader.enter(), hashes(2).cycle());
        destinations
            .map(|to| view.route(TableIndex::MAIN, to, to).1)
            .map(|selector| view.use_bucket(selector, hashes.next().unwrap(), now))
            .map(|member| view.adjacency(member))
            .map(|it| match it.step() {
                NextStep::Output => *view
                    .slot(it.slot)
                    .ethernet_start()
                    .to_le_bytes()
                    .first_chunk()
                    .unwrap(),
                _ => [0; 6],
            })
    })
}

struct NoPunts;

impl PuntSink for NoPunts {
    fn punt(&mut self, punt: Punt, _: [&[u8]; 2]) -> bool {
        panic!("{punt:?}")
    }
}

fn frame(to: IpAddr, port: u16) -> Vec<u8> {
    let ethernet = etherparse::PacketBuilder::ethernet2([2; 6], link(true).unwrap().mac);
    let ip = match to {
        IpAddr::V4(to) => ethernet.ipv4([198, 51, 100, 9], to.octets(), 64),
        IpAddr::V6(to) => ethernet.ipv6((to.to_bits() | 1 << 80).to_be_bytes(), to.octets(), 64),
    };
    let mut frame = Vec::new();
    ip.udp(port, 9).write(&mut frame, &[0; 18]).unwrap();
    frame
}

fn burst_worker(churn: &mut Churn, simd: Simd) -> Worker {
    let mut pipeline = Pipeline::new(churn.rig.fib.reader().unwrap(), simd);
    let mut ports = 4000..;
    let arriving = destinations().map(|to| frame(to, ports.next().unwrap()));
    let mut frames = arriving.clone();
    Box::new(move |now| {
        frames.clone_from(&arriving);
        let (mut slices, mut egress) = (frames.each_mut().map(|it| Frame::new(it, 0)), [0; FLOWS]);
        pipeline.process(0, &mut slices, &mut egress, now, &mut NoPunts);
        std::array::from_fn(|flow| match egress[flow] {
            0 => *frames[flow].first_chunk().unwrap(),
            _ => [0; 6],
        })
    })
}

#[derive(Default)]
struct Progress {
    begun: AtomicUsize,
    finished: AtomicUsize,
    overlaps: AtomicUsize,
    is_over: AtomicBool,
}

/// The answers with the writer at rest, at the start and after each update.
struct History<'a> {
    progress: &'a Progress,
    worker: Worker,
    states: Vec<(Answers, Meaning)>,
}

impl Observer for History<'_> {
    fn before(&mut self) {
        self.progress.begun.fetch_add(1, SeqCst);
    }

    fn after(&mut self, meaning: &Meaning, now: Tick) {
        self.progress.finished.fetch_add(1, SeqCst);
        self.states.push(((self.worker)(now), meaning.clone()));
    }
}

/// Stops the worker even if the writer panics.
impl Drop for History<'_> {
    fn drop(&mut self) {
        self.progress.is_over.store(true, SeqCst);
    }
}

/// Each distinct burst, with the first and the last state that it can have seen.
fn observe(mut worker: Worker, progress: &Progress) -> Vec<(usize, usize, Answers)> {
    let mut bursts = Vec::new();
    while !progress.is_over.load(SeqCst) {
        let first = progress.finished.load(SeqCst);
        let answers = worker(Tick::NEVER);
        let burst = (first, progress.begun.load(SeqCst), answers);
        if bursts.last() != Some(&burst) {
            progress
                .overlaps
                .fetch_add(usize::from(burst.1 > first), SeqCst);
            bursts.push(burst);
        }
    }
    bursts
}

fn check(answers: &Answers, states: &[(Answers, Meaning)]) {
    let [(old, oldest), (new, newest)] = [&states[0], &states[states.len() - 1]];
    for (flow, &answer @ [gateway, high, low, ..]) in answers.iter().enumerate() {
        let (site, family) = site_and_family(flow);
        let (gateway, changes) = (usize::from(gateway), u16::from_be_bytes([high, low]));
        let has_it =
            |(_, meaning): &(_, Meaning)| meaning.gateways(site, family) >> gateway & 1 == 1;
        let is_allowed = states.iter().any(has_it)
            && answer == mac(gateway as u32, changes)
            && (oldest.mac_changes[gateway]..=newest.mac_changes[gateway]).contains(&changes)
            && (states.len() > 2 || answer == old[flow] || answer == new[flow]);
        let (old, new, updates) = (old[flow], new[flow], states.len() - 1);
        assert!(
            is_allowed,
            "flow {flow} got {answer:?}, in {updates} updates from {old:?} to {new:?}"
        );
    }
}

fn stress(new_worker: impl Fn(&mut Churn) -> Worker) {
    let (mut churn, progress) = (Churn::new(), &Progress::default());
    let (racing, mut resting) = (new_worker(&mut churn), new_worker(&mut churn));
    let start = (resting(churn.rig.now.tick()), churn.meaning.clone());
    let (states, bursts) = thread::scope(|scope| {
        let mut history = History {
            progress,
            worker: resting,
            states: vec![start],
        };
        let worker = scope.spawn(|| observe(racing, progress));
        while (history.states.len() < UPDATES || progress.overlaps.load(SeqCst) < OVERLAPS)
            && !worker.is_finished()
        {
            churn.change(&mut history);
            assert!(
                history.states.len() < 50 * UPDATES,
                "the worker hardly runs"
            );
        }
        let states = std::mem::take(&mut history.states);
        drop(history);
        (states, worker.join().unwrap())
    });

    for state in states.chunks(1) {
        check(&state[0].0, state);
    }
    for (first, last, answers) in &bursts {
        check(answers, &states[*first..=*last]);
    }
    let Churn {
        growths,
        merges,
        swept,
        ..
    } = churn;
    let overlaps = progress.overlaps.load(SeqCst);
    println!("{overlaps} overlaps, {growths} growths, {merges} merges, {swept} routes swept");
    assert!(growths > 50 && merges > 50 && swept > 50);
}

#[test]
fn one_packet_at_a_time() {
    stress(scalar_worker);
}

#[test]
fn in_bursts_with_each_kind_of_lanes() {
    for simd in Simd::available() {
        stress(|churn| burst_worker(churn, simd));
    }
}
