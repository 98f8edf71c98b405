//! Waiting until the dataplane has a change, so that a `show` straight after it sees it.
//!
//! FPM has no acknowledgement, but both daemons count frames. The wait never
//! fails a command: the RIB has the change, and delivers it when it can.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use holdfast_api::{FpmStats, Request, Status};
use holdfast_rib_api::{Client, PeerStatus};

use super::dataplane::Dataplane;

const TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// `None` unless the RIB feeds a `holdfastd` of the same run directory.
#[derive(Debug)]
pub struct Delivery(Option<Counts>);

/// The frame counts before the change. They differ if either daemon has restarted.
#[derive(Debug)]
struct Counts {
    listener: SocketAddr,
    sent: u64,
    applied: u64,
}

impl Delivery {
    pub fn begin(rib: &mut Client, dataplane: &mut Dataplane) -> Self {
        let mut count = || {
            let listener = dataplane.one::<Status>(Request::Status).ok()?.fpm_listen?;
            // In this order, a frame on its way can only shorten the wait.
            let applied = applied(dataplane)?;
            let sent = peer(rib, listener)?.frames;
            Some(Counts {
                listener,
                sent,
                applied,
            })
        };
        Self(count())
    }

    pub fn wait(self, rib: &mut Client, dataplane: &mut Dataplane) {
        let Some(before) = self.0 else { return };
        let mut is_on_its_way = || {
            let peer = peer(rib, before.listener)?;
            let due = before.applied + peer.frames.checked_sub(before.sent)?;
            Some(!peer.in_step || applied(dataplane)? < due)
        };
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        while is_on_its_way() == Some(true) && started.elapsed() < TIMEOUT {
            std::thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

fn applied(dataplane: &mut Dataplane) -> Option<u64> {
    Some(dataplane.one::<FpmStats>(Request::FpmStats).ok()?.frames)
}

fn peer(rib: &mut Client, listener: SocketAddr) -> Option<PeerStatus> {
    let leads_there = |address: SocketAddr| {
        address == listener || (listener.ip().is_unspecified() && address.port() == listener.port())
    };
    let mut peers = rib.status().ok()?.peers.into_iter();
    peers.find(|peer| peer.connected && peer.address.is_some_and(leads_there))
}
