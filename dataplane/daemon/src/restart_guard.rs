//! `while-down = "drop"`: keeps Linux from forwarding what comes in on the ports.
//!
//! An nftables table does it, and stays in force while the daemon runs, when transit traffic never
//! gets that far. So there is nothing to switch at an exit or a start. The table asks Linux which
//! addresses are its own, so those may change while no daemon runs.
//!
//! Each interface has a rule, whose comment names it and the daemon's run directory. Daemons that
//! share a namespace so share the table.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_fpm::IfIndex;
use holdfast_linux::KernelLink;
use holdfast_linux::nftables::{self, Expression, HookPoint, MetaKey, Rule, Transaction};
use nix::net::if_::if_indextoname;
use tokio::sync::{Mutex, watch};
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use crate::config::{Config, WhileDown};
use crate::kernel::SharedMirror;
use crate::ports::PortSet;

/// In the family `inet`.
pub const TABLE: &str = "holdfast";

/// Reloading a firewall often flushes every table.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// In bytes. With a name, it fits the 128 that `nft` allows a comment.
const OWNER_LEN: usize = 100;

/// This chain comes before routing and NAT, so Linux sends no ICMP error, and still translates
/// what is addressed to it.
const ARRIVALS: &str = "arrivals";
const PORTS: &str = "ports";
/// This one is on the forward hook: before routing, Linux cannot be relied on to know a VRF's own
/// addresses.
const VRF_PORTS: &str = "vrf_ports";

/// The name of the interface under the VRF.
const NFT_META_SDIFNAME: u32 = 34;

/// The chain of an interface's rule, and its name as Linux has it.
type Guard = (&'static str, Vec<u8>);

pub struct RestartGuard {
    /// Whether Linux is to drop. Otherwise the rules of an earlier run are only removed.
    is_on: bool,
    owner: String,
    /// The interfaces under the `dpdk` ports.
    backing: Vec<String>,
    ports: Rc<PortSet>,
    mirror: SharedMirror,
    /// Held during an update, which reads the table before it writes.
    updating: Mutex<()>,
}

impl RestartGuard {
    pub fn new(config: &Config, ports: Rc<PortSet>, mirror: SharedMirror) -> Self {
        let backing = config.ports.iter().filter_map(|it| it.backing_interface());
        Self {
            is_on: config.while_down == WhileDown::Drop && !config.ports.is_empty(),
            owner: owner(&config.run_dir),
            backing: backing.map(Into::into).collect(),
            ports,
            mirror,
            updating: Mutex::new(()),
        }
    }

    /// Puts the setting into force, in place of what an earlier run left. The links must be known.
    pub async fn apply(&self) -> Result<()> {
        match self.update().await {
            // Without nftables or privilege, no earlier run can have left anything.
            Err(error) if !self.is_on => {
                debug!("cannot look for the table {TABLE}: {error:#}");
                Ok(())
            }
            result => result.context(
                "while-down = \"drop\" needs nftables, with its inet family and fib lookups",
            ),
        }
    }

    /// Follows the ports' sub-interfaces, and puts back what somebody deletes. It never returns.
    pub async fn keep(&self, mut link_changes: watch::Receiver<()>) {
        if !self.is_on {
            return std::future::pending().await;
        }
        loop {
            let _ = tokio::time::timeout(CHECK_INTERVAL, link_changes.changed()).await;
            if let Err(error) = self.update().await {
                warn!("cannot update the nftables table inet {TABLE}: {error:#}");
            }
        }
    }

    /// Off the main thread, since Linux waits out an RCU grace period after a change.
    async fn update(&self) -> Result<()> {
        let _updating = self.updating.lock().await;
        let (is_on, owner, interfaces) = (self.is_on, self.owner.clone(), self.interfaces());
        spawn_blocking(move || reconcile(is_on, &owner, &interfaces)).await?
    }

    /// The ports, whether or not they exist now, the interfaces under them, and their VLANs.
    fn interfaces(&self) -> BTreeMap<String, Guard> {
        let mirror = self.mirror.read();
        let (ports, backing) = (self.ports.in_use(), self.backing.iter().map(String::as_str));
        let names = ports
            .iter()
            .map(|port| port.info.name.as_str())
            .chain(backing);
        let mut interfaces: BTreeMap<_, _> = names
            .map(|name| (name.to_owned(), (PORTS, name.into())))
            .collect();
        for (index, link) in mirror.links_on_ports() {
            let master = link
                .master
                .and_then(|master| mirror.linux.links.get(master));
            let is_in_vrf = master.is_some_and(|master| master.is_vrf);
            let chain = if is_in_vrf { VRF_PORTS } else { PORTS };
            interfaces.insert(link.name.clone(), (chain, exact_name(index, link)));
        }
        interfaces
    }
}

fn reconcile(is_on: bool, owner: &str, interfaces: &BTreeMap<String, Guard>) -> Result<()> {
    let mut missing = match is_on {
        true => interfaces.clone(),
        false => BTreeMap::new(),
    };
    let present = nftables::commented_rules(TABLE)?;
    let is_outdated = |rule: &&Rule| {
        let (name, its_owner) = rule.comment.split_once(" for ").unwrap_or_default();
        let is_wanted =
            its_owner == owner && missing.get(name).is_some_and(|it| it.0 == rule.chain);
        if is_wanted {
            missing.remove(name);
        }
        !is_wanted && (its_owner == owner || interfaces.contains_key(name))
    };
    let outdated: Vec<_> = present.iter().filter(is_outdated).collect();
    if missing.is_empty() && outdated.is_empty() {
        return Ok(());
    }

    let mut changes = Transaction::new(TABLE);
    if missing.is_empty() && outdated.len() == present.len() {
        changes.delete_table();
    } else {
        add_chains(&mut changes);
        outdated.iter().for_each(|rule| changes.delete_rule(rule));
        for (name, guard) in &missing {
            add_guard(&mut changes, guard, &format!("{name} for {owner}"));
        }
    }
    changes.commit()?;
    let (added, removed) = (missing.len(), outdated.len());
    info!(
        "while-down: {added} interfaces added to the nftables table inet {TABLE}, {removed} removed"
    );
    Ok(())
}

/// Identifies this daemon in the rules' comments: the run directory, or its end if it is long.
fn owner(given: &Path) -> String {
    let path = std::path::absolute(given).unwrap_or_else(|_| given.into());
    let path: std::path::PathBuf = path.components().collect();
    // `nft` must be able to read back what it lists.
    let path = path.to_string_lossy().replace('"', "'");
    let mut starts = path.len().saturating_sub(OWNER_LEN)..;
    let end = starts.find_map(|start| path.get(start..));
    end.unwrap_or_default().into()
}

/// The mirror has escapes for the bytes that are not UTF-8.
fn exact_name(index: IfIndex, link: &KernelLink) -> Vec<u8> {
    let exact = link.name.contains('\\').then(|| if_indextoname(index.0));
    let exact = exact.and_then(Result::ok);
    exact.map_or_else(|| link.name.clone().into(), |name| name.into_bytes())
}

/// The chains, and the rules that let the router's own traffic through.
fn add_chains(changes: &mut Transaction) {
    use Expression::{Accept, Differs, Equals, LoadAddressType, LoadFirstTransportByte, LoadMeta};
    const NEIGHBOUR_SOLICITATION: u8 = 135;
    changes.add_table();
    let before_routing = (HookPoint::PreRouting, libc::NF_IP_PRI_RAW);
    changes.add_chain(ARRIVALS, Some(before_routing));
    changes.add_chain(PORTS, None);
    changes.flush_chain(ARRIVALS);
    let mut append = |expressions: &[Expression]| changes.append_rule(ARRIVALS, expressions, None);
    let packet_type = LoadMeta(MetaKey::PacketType);
    append(&[packet_type, Differs(&[libc::PACKET_HOST]), Accept]);
    for own in [
        libc::RTN_LOCAL,
        libc::RTN_BROADCAST,
        libc::RTN_ANYCAST,
        libc::RTN_MULTICAST,
    ] {
        append(&[
            LoadAddressType,
            Equals(&u32::from(own).to_ne_bytes()),
            Accept,
        ]);
    }
    // Linux may be a proxy for the address.
    append(&[
        LoadMeta(MetaKey::L4Proto),
        Equals(&[libc::IPPROTO_ICMPV6 as u8]),
        LoadFirstTransportByte,
        Equals(&[NEIGHBOUR_SOLICITATION]),
        Accept,
    ]);
    append(&[Expression::Jump(PORTS)]);
}

fn add_guard(changes: &mut Transaction, (chain, name): &Guard, comment: &str) {
    let key = if *chain == VRF_PORTS {
        changes.add_chain(VRF_PORTS, Some((HookPoint::Forward, libc::NF_IP_PRI_RAW)));
        MetaKey::from(NFT_META_SDIFNAME)
    } else {
        MetaKey::Iifname
    };
    let mut name = name.clone();
    name.resize(libc::IFNAMSIZ, 0);
    let expressions = [
        Expression::LoadMeta(key),
        Expression::Equals(&name),
        Expression::Count,
        Expression::Drop,
    ];
    changes.append_rule(chain, &expressions, Some(comment));
}
