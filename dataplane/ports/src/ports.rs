//! The control side of the open ports.

use std::collections::HashSet;

use ipnet::IpNet;

#[cfg(feature = "dpdk")]
use crate::dpdk::DpdkPorts;
use crate::error::Context;
use crate::state::PortState;
use crate::worker::assign::Crew;
use crate::xdp::XdpPorts;
use crate::{
    Attachment, PortCounters, PortError, PortId, PortInfo, PortKind, PortOptions, PortSpec,
    WorkerQueues,
};

pub(crate) const MAX_PORTS: usize = 1024;

/// What each port kind needs in order to open its ports.
pub(crate) struct Opening<'a> {
    pub specs: &'a [PortSpec],
    pub options: &'a PortOptions,
    /// By port number, like `specs`.
    pub states: &'a [PortState],
    pub crew: Crew,
    /// In the order of opening.
    pub info: Vec<PortInfo>,
}

/// Every open port. When this and the workers' queues are dropped, the interfaces are as before.
///
/// The methods that take a [`PortId`] panic unless it is from [`Ports::info`].
pub struct Ports {
    info: Vec<PortInfo>,
    states: Vec<PortState>,
    xdp: Option<XdpPorts>,
    #[cfg(feature = "dpdk")]
    dpdk: Option<DpdkPorts>,
}

impl Ports {
    /// Opens the ports, numbered in the order given, and returns each worker's queues.
    pub fn open(
        specs: &[PortSpec],
        options: &PortOptions,
    ) -> Result<(Self, Vec<WorkerQueues>), PortError> {
        validate(specs, options)?;
        let states: Vec<_> = specs
            .iter()
            .map(|_| PortState::new(options.workers))
            .collect();
        let crew = Crew::new(options.workers).context("*", "create an eventfd")?;
        let mut opening = Opening {
            specs,
            options,
            states: &states,
            crew,
            info: Vec::new(),
        };
        let (xdp, xdp_lanes) = XdpPorts::open(&mut opening)?;
        #[cfg(feature = "dpdk")]
        let (dpdk, dpdk_lanes) = DpdkPorts::open(&mut opening)?;
        #[cfg(not(feature = "dpdk"))]
        let dpdk_lanes = Vec::new();

        let Opening { crew, mut info, .. } = opening;
        info.sort_by_key(|port| port.id);
        let workers = WorkerQueues::for_crew(crew, xdp_lanes, dpdk_lanes, options.busy_poll);
        let ports = Self {
            info,
            states,
            xdp,
            #[cfg(feature = "dpdk")]
            dpdk,
        };
        Ok((ports, workers))
    }

    /// The ports, by number.
    pub fn info(&self) -> &[PortInfo] {
        &self.info
    }

    pub fn counters(&self, port: PortId) -> PortCounters {
        let mut counters = PortCounters::sum(&self.states[usize::from(port.0)].tallies);
        counters.rx_dropped += self.xdp.as_ref().map_or(0, |xdp| xdp.missed(port));
        counters
    }

    /// Replaces the set of destinations that `xdp` ports leave to Linux: the router's own,
    /// broadcast and anycast addresses. Each prefix that comes or goes costs one system call.
    pub fn set_local_prefixes(&self, prefixes: &[(u32, IpNet)]) -> Result<(), PortError> {
        let prefixes = &prefixes
            .iter()
            .map(|&(_, prefix)| prefix)
            .collect::<Vec<_>>();
        self.xdp
            .as_ref()
            .map_or(Ok(()), |xdp| xdp.set_local_prefixes(prefixes))
    }

    /// Replaces the interfaces that a port carries. Only the untagged one is supported so far.
    pub fn set_attachments(
        &self,
        port: PortId,
        attachments: &[Attachment],
    ) -> Result<(), PortError> {
        match attachments {
            [Attachment { vlan: 0, .. }] => Ok(()),
            _ => Err(PortError::unusable(
                &self.info[usize::from(port.0)].name,
                "VLANs are not supported yet",
                "remove them",
            )),
        }
    }

    /// The present index of the port's interface.
    pub fn ifindex(&self, port: PortId) -> Option<u32> {
        Some(self.info[usize::from(port.0)].ifindex)
    }

    /// Stops using an interface that has gone.
    pub fn detach(&self, port: PortId) {
        self.states[usize::from(port.0)].link.set_admin_up(false);
    }

    /// Takes up the interface that now has the port's name. Not supported so far.
    pub fn reattach(&self, port: PortId) -> Result<u32, PortError> {
        Err(PortError::unusable(
            &self.info[usize::from(port.0)].name,
            "its interface was replaced",
            "restart",
        ))
    }

    /// Tells a port the state of its Linux interface. It never waits for a device.
    ///
    /// An MTU that the port cannot carry is an error, but the rest still takes effect.
    pub fn link_changed(
        &self,
        port: PortId,
        mac: [u8; 6],
        mtu: u32,
        admin_up: bool,
    ) -> Result<(), PortError> {
        let info = &self.info[usize::from(port.0)];
        self.states[usize::from(port.0)].link.set_admin_up(admin_up);
        if let Some(xdp) = &self.xdp {
            xdp.set_mac(port, mac)
                .context(&info.name, "give the XDP program the new MAC address")?;
        }
        #[cfg(feature = "dpdk")]
        if let Some(dpdk) = &self.dpdk {
            dpdk.link_changed(port, mac, mtu, admin_up);
        }
        if mtu > info.max_mtu() {
            return Err(PortError::Mtu {
                port: info.name.clone(),
                mtu,
                limit: info.max_mtu(),
                remedy: "lower it, or restart with buffers sized for it",
            });
        }
        Ok(())
    }
}

fn validate(specs: &[PortSpec], options: &PortOptions) -> Result<(), PortError> {
    if specs.len() > MAX_PORTS {
        return Err(PortError::TooManyPorts(specs.len()));
    }
    if options.workers == 0 && !specs.is_empty() {
        return Err(PortError::NoWorkers);
    }
    let mut names = HashSet::new();
    for spec in specs {
        if !names.insert(spec.name()) {
            return Err(PortError::Duplicate(spec.name().to_owned()));
        }
        if spec.kind() == PortKind::Dpdk && !cfg!(feature = "dpdk") {
            return Err(PortError::DpdkNotBuilt(spec.name().to_owned()));
        }
    }
    Ok(())
}
