//! Cables between namespaces.

use crate::{Netns, wait_for};

/// A veth pair to be created, with the kernel's default offloads.
#[derive(Debug)]
#[must_use = "nothing happens until `create`"]
pub struct Veth<'a> {
    ends: [(&'a Netns, &'a str); 2],
    queues: u32,
}

impl<'a> Veth<'a> {
    pub fn new(near: &'a Netns, near_name: &'a str, far: &'a Netns, far_name: &'a str) -> Self {
        Self {
            ends: [(near, near_name), (far, far_name)],
            queues: 1,
        }
    }

    /// The number of receive and transmit queues at each end.
    pub fn queues(self, queues: u32) -> Self {
        Self { queues, ..self }
    }

    /// Creates the pair, and returns once both ends are up.
    #[track_caller]
    pub fn create(self) {
        let [(near, near_name), (far, far_name)] = self.ends;
        let queues = format!("numrxqueues {0} numtxqueues {0}", self.queues);
        near.ip(&format!(
            "link add name {near_name} {queues} type veth peer name {far_name} {queues} netns {}",
            far.path()
        ));
        for (netns, name) in self.ends {
            netns.ip(&format!("link set dev {name} up"));
        }
        for (netns, name) in self.ends {
            wait_for(&format!("{name} in {} is up", netns.name()), || {
                let link = netns.ip(&format!("link show dev {name}"));
                link.contains("state UP").then_some(()).ok_or(link)
            });
        }
    }
}
