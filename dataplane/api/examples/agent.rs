//! An agent for an imaginary switch that has room for only so many routes.
//!
//! Run it as `cargo run --example agent -- [RUN_DIR [ROUTES]]`, and see its marks in
//! `holdfast route`. A real agent calls its SDK where this one prints.

use std::collections::HashSet;
use std::error::Error;
use std::path::Path;
use std::time::Duration;

use holdfast_api::hardware::{
    Event, Mark, Monitor, Numbered, Report, Subscription, TRAPPING_VERSION,
};
use holdfast_api::{ClientError, DEFAULT_RUN_DIR, RouteKind, record};

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let run_dir = arguments.next().unwrap_or(DEFAULT_RUN_DIR.into());
    let room = arguments.next().map_or(Ok(1000), |text| text.parse());
    let room = room.map_err(|error| format!("ROUTES is not a number: {error}"))?;
    loop {
        if let Err(error) = serve(Path::new(&run_dir), room) {
            eprintln!("agent: {error}");
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

/// Returns when the connection ends.
pub fn serve(run_dir: &Path, room: usize) -> Result<(), ClientError> {
    let subscription = record!(Subscription {
        agent: true,
        vetoes: true,
        marks: true
    });
    let mut monitor = Monitor::connect_with_version(run_dir, subscription, TRAPPING_VERSION)?;
    let (reporter, mut routes) = (monitor.reporter(), HashSet::new());
    let mut trapped = HashSet::new();
    loop {
        let Numbered { seq, event } = monitor.next_event()?;
        println!("{seq} {event:?}");
        let programmed = |table, buckets, is_trapped| {
            let mark = if is_trapped {
                Mark::Trapped
            } else {
                Mark::Offloaded
            };
            reporter.send(&Report::MarkBuckets {
                seq,
                table,
                buckets,
                mark,
            })
        };
        match event {
            // A real switch keeps forwarding, and at `Synced` removes what was not defined again.
            Event::Snapshot(_) => (routes, trapped) = Default::default(),
            Event::Route(route) => {
                let to = route.to;
                if routes.len() < room {
                    routes.insert(to);
                }
                let mark = match route.kind {
                    _ if !routes.contains(&to) => Mark::Failed,
                    RouteKind::Unicast | RouteKind::Blackhole => Mark::Offloaded,
                    _ => Mark::Trapped,
                };
                reporter.send(&Report::MarkRoute { seq, to, mark })?;
            }
            Event::RouteRemoved { to } => drop(routes.remove(&to)),
            Event::Table(it) => {
                trapped.retain(|&(table, _)| table != it.id);
                trapped.extend(it.trapped.iter().map(|&index| (it.id, index)));
                programmed(it.id, None, false)?;
                programmed(it.id, Some(it.trapped), true)?;
            }
            Event::TableRemoved { id } => trapped.retain(|&(table, _)| table != id),
            Event::Trap(it) => {
                for &index in &it.buckets {
                    match it.trapped {
                        true => trapped.insert((it.table, index)),
                        false => trapped.remove(&(it.table, index)),
                    };
                }
                programmed(it.table, Some(it.buckets), it.trapped)?;
            }
            Event::Bucket(it) => {
                let is_trapped = trapped.contains(&(it.table, it.index));
                programmed(it.table, Some(vec![it.index]), is_trapped)?;
            }
            // This switch carries no packets. A real one vetoes if the bucket's activity bit is
            // set, and sends the bits of all buckets as `Report::Activity` from a timer.
            Event::Proposal(proposal) => reporter.send(&Report::Accept(proposal))?,
            _ => {}
        }
    }
}
