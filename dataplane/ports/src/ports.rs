//! The control side of the open ports.

mod resize;

use ipnet::IpNet;
use parking_lot::Mutex;

use crate::attachment::{self, Attachments, MAIN_DOMAIN};
#[cfg(feature = "dpdk")]
use crate::dpdk::DpdkPorts;
use crate::error::Context;
use crate::opening::{MAX_PORTS, OpenContext, faults_of};
use crate::state::PortState;
use crate::sys::interface::Interface;
use crate::worker::assign::Workers;
use crate::xdp::{self, XdpPorts};
use crate::{
    Attachment, DpdkFlows, PortCounters, PortError, PortId, PortInfo, PortKind, PortOptions,
    PortSpec, WorkerQueues,
};

const HIDDEN_TAGS: &str = "XDP on a veth takes a frame whose VLAN tag the peer offloads for untagged; \
     if the peer sends tags, run 'ethtool -K PEER txvlan off tx-vlan-stag-hw-insert off'";

/// Every open port. When this and the workers' queues are dropped, the interfaces are as before.
///
/// The methods that take a [`PortId`] panic unless it is from [`Ports::info`].
pub struct Ports {
    /// In order of number. A port that was removed leaves its number out.
    info: Vec<PortInfo>,
    /// The most ports at a time.
    capacity: usize,
    workers: usize,
    /// By port number.
    states: Vec<PortState>,
    /// By port number. Locked before `xdp`.
    live: Vec<Mutex<Live>>,
    xdp: Option<Mutex<XdpPorts>>,
    #[cfg(feature = "dpdk")]
    dpdk: Option<DpdkPorts>,
}

/// What can change about a port.
struct Live {
    ifindex: Option<u32>,
    attachments: Attachments,
}

impl Ports {
    /// Opens the ports, numbered in the order given, and returns each worker's queues.
    pub fn open(
        specs: &[PortSpec],
        options: &PortOptions,
    ) -> Result<(Self, Vec<WorkerQueues>), PortError> {
        Self::open_with_spare(specs, options, 0)
    }

    /// As [`Self::open`], with buffers set aside to [add](Self::add) `spare` more `xdp` ports.
    pub fn open_with_spare(
        specs: &[PortSpec],
        options: &PortOptions,
        spare: usize,
    ) -> Result<(Self, Vec<WorkerQueues>), PortError> {
        if let Some(fault) = faults_of(specs, options).into_iter().next() {
            return Err(fault);
        }
        let spare = spare.min(MAX_PORTS - specs.len());
        let states: Vec<_> = specs
            .iter()
            .map(|_| PortState::new(options.workers))
            .collect();
        let workers = Workers::new(options.workers).context("*", "create an eventfd")?;
        let mut opening = OpenContext {
            specs,
            options,
            spare,
            states: &states,
            workers,
            info: Vec::new(),
        };
        let (xdp, xdp_pollers) = XdpPorts::open(&mut opening)?;
        #[cfg(feature = "dpdk")]
        let (dpdk, dpdk_pollers) = DpdkPorts::open(&mut opening)?;
        #[cfg(not(feature = "dpdk"))]
        let dpdk_pollers = Vec::new();

        let OpenContext {
            workers, mut info, ..
        } = opening;
        info.sort_by_key(|port| port.id);
        let workers =
            WorkerQueues::for_workers(workers, xdp_pollers, dpdk_pollers, options.busy_poll);
        let live = info.iter().map(|port| Live {
            ifindex: Some(port.ifindex),
            attachments: Attachments::new(),
        });
        let ports = Self {
            live: live.map(Mutex::new).collect(),
            info,
            capacity: specs.len() + spare,
            workers: options.workers,
            states,
            xdp: xdp.map(Mutex::new),
            #[cfg(feature = "dpdk")]
            dpdk,
        };
        for port in &ports.info {
            let untagged = Attachment {
                vlan: 0,
                mac: mac_of(&port.name)?,
                domain: MAIN_DOMAIN,
            };
            ports.set_attachments(port.id, &[untagged])?;
            if port.hides_offloaded_tags {
                tracing::info!(port = port.name, "{HIDDEN_TAGS}");
            }
        }
        Ok((ports, workers))
    }

    /// The ports, in order of number.
    pub fn info(&self) -> &[PortInfo] {
        &self.info
    }

    /// The way to the flows of the `dpdk` ports, if there are any such ports.
    pub fn flows(&self) -> Option<DpdkFlows> {
        #[cfg(feature = "dpdk")]
        if let Some(dpdk) = &self.dpdk {
            return Some(dpdk.flows.clone());
        }
        None
    }

    fn info_of(&self, port: PortId) -> &PortInfo {
        let position = self.info.binary_search_by_key(&port, |info| info.id);
        &self.info[position.expect("the port is open")]
    }

    pub fn counters(&self, port: PortId) -> PortCounters {
        let state = &self.states[usize::from(port.0)];
        let mut counters = PortCounters::sum(&state.thread_counters);
        counters.rx_dropped += self.xdp.as_ref().map_or(0, |xdp| xdp.lock().missed(port));
        counters.tx_dropped += state.link.stranded();
        counters
    }

    /// Replaces the router's own, broadcast and anycast addresses, each with its domain. `xdp`
    /// ports leave them to Linux, at one system call for each prefix that comes or goes. `dpdk`
    /// ports keep their traffic apart on the way to the TAP.
    pub fn set_local_prefixes(&self, prefixes: &[(u32, IpNet)]) -> Result<(), PortError> {
        #[cfg(feature = "dpdk")]
        if let Some(dpdk) = &self.dpdk {
            dpdk.set_local_prefixes(prefixes);
        }
        self.xdp
            .as_ref()
            .map_or(Ok(()), |xdp| xdp.lock().set_local_prefixes(prefixes))
    }

    /// Replaces the interfaces that a port carries, the untagged one included. They outlast a
    /// replaced interface. A port starts with the untagged one alone, in domain 254.
    pub fn set_attachments(
        &self,
        port: PortId,
        attachments: &[Attachment],
    ) -> Result<(), PortError> {
        let info = self.info_of(port);
        let wanted = attachment::by_vlan(&info.name, attachments)?;
        let current = &mut self.live[usize::from(port.0)].lock().attachments;
        let has_tags = |attachments: &Attachments| attachments.keys().any(|&vlan| vlan != 0);
        if info.hides_offloaded_tags && has_tags(&wanted) && !has_tags(current) {
            tracing::warn!(port = info.name, "{HIDDEN_TAGS}");
        }
        let vlans: Vec<_> = current.keys().chain(wanted.keys()).copied().collect();
        vlans
            .into_iter()
            .try_for_each(|vlan| self.change_attachment(info, current, vlan, wanted.get(&vlan)))
    }

    /// The present index of the port's interface, or none while that is gone.
    pub fn ifindex(&self, port: PortId) -> Option<u32> {
        self.live[usize::from(port.0)].lock().ifindex
    }

    /// Lets go of an interface that was deleted or renamed. Frames for an `xdp` port are then
    /// counted as dropped. It waits for each worker to finish its poll, for a second at most.
    pub fn detach(&self, port: PortId) {
        let mut live = self.live[usize::from(port.0)].lock();
        live.ifindex = None;
        if let (PortKind::Xdp, Some(xdp)) = (self.info_of(port).kind, &self.xdp)
            && let Err(error) = xdp.lock().detach(port)
        {
            // The next call finishes the job.
            tracing::debug!("{error}");
        }
    }

    /// Takes up the interface that now has the port's name, or makes a `dpdk` port's TAP again,
    /// and returns its index. The port counts as up until [`Self::link_changed`] says otherwise.
    ///
    /// The workers must be polling. After an error the port is detached, and the call may be repeated.
    pub fn reattach(&self, port: PortId) -> Result<u32, PortError> {
        let info = self.info_of(port);
        let mut live = self.live[usize::from(port.0)].lock();
        live.ifindex = None;
        let mut ifindex = None;
        if let (PortKind::Xdp, Some(xdp)) = (info.kind, &self.xdp) {
            let mut xdp = xdp.lock();
            xdp.reattach(port)?;
            ifindex = xdp.ifindex(port);
        }
        #[cfg(feature = "dpdk")]
        if let (PortKind::Dpdk, Some(dpdk)) = (info.kind, &self.dpdk) {
            ifindex = Some(dpdk.restore_tap(port)?);
        }
        self.states[usize::from(port.0)].link.set_admin_up(true);
        self.set_untagged_mac(info, &mut live.attachments, mac_of(&info.name)?)?;
        live.ifindex = ifindex;
        ifindex.ok_or_else(|| PortError::NoInterface(info.name.clone()))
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
        let info = self.info_of(port);
        self.states[usize::from(port.0)].link.set_admin_up(admin_up);
        self.set_untagged_mac(
            info,
            &mut self.live[usize::from(port.0)].lock().attachments,
            mac,
        )?;
        #[cfg(feature = "dpdk")]
        if let Some(dpdk) = &self.dpdk {
            dpdk.link_changed(port, mac, mtu, admin_up);
        }
        if info.kind == PortKind::Xdp {
            xdp::check_mtu(&info.name, mtu)?;
        }
        if mtu > info.max_mtu() {
            return Err(PortError::Mtu {
                port: info.name.clone(),
                mtu,
                limit: info.max_mtu(),
                remedy: "lower it, or restart with a larger max-mtu",
            });
        }
        Ok(())
    }

    fn set_untagged_mac(
        &self,
        info: &PortInfo,
        current: &mut Attachments,
        mac: [u8; 6],
    ) -> Result<(), PortError> {
        let untagged = current.get(&0).map(|&old| Attachment { mac, ..old });
        self.change_attachment(info, current, 0, untagged.as_ref())
    }

    fn change_attachment(
        &self,
        info: &PortInfo,
        current: &mut Attachments,
        vlan: u16,
        wanted: Option<&Attachment>,
    ) -> Result<(), PortError> {
        if current.get(&vlan) == wanted {
            return Ok(());
        }
        if let Some(xdp) = &self.xdp {
            xdp.lock()
                .set_attachment(info.id, vlan, wanted)
                .context(&info.name, "update the XDP program's interfaces")?;
        }
        #[cfg(feature = "dpdk")]
        if let Some(dpdk) = &self.dpdk {
            dpdk.set_mac(info.id, vlan, wanted.map(|attachment| attachment.mac));
        }
        match wanted {
            Some(&attachment) => current.insert(vlan, attachment),
            None => current.remove(&vlan),
        };
        Ok(())
    }
}

fn mac_of(name: &str) -> Result<[u8; 6], PortError> {
    Interface::open(name)?
        .mac()
        .context(name, "read the MAC address")
}
