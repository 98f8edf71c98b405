//! The two control planes, each brought in line with the model.

use std::collections::BTreeMap;

use super::Leg;
use super::model::{self, COVERING_HOST, HOSTS, Model, SERVERS};
use crate::lab::Lab;
use crate::{BgpSpeaker, FpmMode, Frr, HoldfastRib};

pub enum Control {
    Frr {
        frr: Frr,
        /// By host, for those whose links are up.
        speakers: BTreeMap<u8, BgpSpeaker>,
    },
    /// It has no ZAPI, so its routes are static ones in a file that it reloads.
    Rib(Box<HoldfastRib>),
}

impl Control {
    pub fn start(leg: Leg, lab: &Lab, model: &Model) -> Self {
        let mut control = match leg {
            Leg::Frr => {
                let bgp = BgpSpeaker::router_config(&lab.hosts[1..]);
                Self::Frr {
                    frr: lab.frr(FpmMode::Nhg).daemon("bgpd", &bgp).start(),
                    speakers: BTreeMap::new(),
                }
            }
            Leg::HoldfastRib => {
                let rib = HoldfastRib::builder(&lab.router).feeding(&lab.daemon);
                Self::Rib(rib.config(&static_routes(lab, model)).start().into())
            }
        };
        control.follow_links(lab, model);
        control
    }

    /// Opens a session for each host whose link is up, and closes the others.
    pub fn follow_links(&mut self, lab: &Lab, model: &Model) {
        let Self::Frr { speakers, .. } = self else {
            return;
        };
        for number in COVERING_HOST..HOSTS {
            if model.cut & 1 << number != 0 {
                speakers.remove(&number);
                continue;
            }
            speakers.entry(number).or_insert_with(|| {
                let mut speaker = BgpSpeaker::connect(&lab.hosts[usize::from(number)]);
                speaker.announce(model.routes_of(number));
                speaker
            });
        }
    }

    pub fn follow_churn(&mut self, lab: &Lab, model: &Model, changes: &[(usize, u8)]) {
        let speakers = match self {
            Self::Frr { speakers, .. } => speakers,
            Self::Rib(rib) => return rib.reload(&static_routes(lab, model)),
        };
        for (&server, speaker) in speakers.range_mut(SERVERS) {
            let changed = |announced| {
                let own = changes.iter().filter(|change| change.1 == server);
                own.filter(move |change| model.announces(change.0, server) == announced)
                    .map(|change| model::key(change.0))
            };
            speaker.announce(changed(true));
            speaker.withdraw(changed(false));
        }
    }

    /// Kills bgpd alone, and starts it again.
    pub fn restart_bgpd(&mut self, lab: &Lab, model: &Model) {
        if let Self::Frr { frr, speakers } = self {
            frr.kill_daemon("bgpd");
            speakers.clear();
            frr.start_daemon("bgpd", &BgpSpeaker::router_config(&lab.hosts[1..]));
        }
        self.follow_links(lab, model);
    }
}

fn static_routes(lab: &Lab, model: &Model) -> String {
    let mut config = String::new();
    for host in &lab.hosts[1..] {
        for key in model.routes_of(host.number) {
            let gateway = host.address(key.family());
            let ip = if gateway.is_ipv4() { "ip" } else { "ipv6" };
            config += &format!("{ip} route {key} {gateway}\n");
        }
    }
    config
}
