//! Whether the kernel and the interfaces can have `xdp` ports.

use super::program::Program;
use super::sizing;
use super::socket::Socket;
use crate::sys::interface::Interface;
use crate::{PortError, PortKind, PortOptions, PortSpec, Preflight, XdpMode};

/// A program, its BTF, its link, three maps and a socket for ioctls. Each queue has a socket too.
const DESCRIPTORS_A_PORT: u64 = 7;
const VETH_MTU: u32 = 3506;

pub(crate) fn preflight(
    specs: &[PortSpec],
    options: &PortOptions,
    spare: usize,
    found: &mut Preflight,
) {
    let specs = specs.iter().filter(|spec| spec.kind() == PortKind::Xdp);
    let (mut mtu, mut budgets) = (options.max_mtu, Vec::new());
    for spec in specs.clone() {
        match Interface::open(spec.name()) {
            Ok(interface) => {
                mtu = mtu.max(check_interface(&interface, options.xdp_mode, found));
                let (queues, _) = interface.queue_counts();
                budgets.push(sizing::receive_budget(queues));
                found.descriptors += DESCRIPTORS_A_PORT + u64::from(queues);
            }
            Err(error) => found.errors.push(error),
        }
    }
    if let Some(first) = specs.map(PortSpec::name).next() {
        check_kernel(first, found);
    }
    let chunks = sizing::chunk_count(budgets.iter().copied(), options.workers)
        + sizing::spare_chunks(spare, options.workers);
    // Each port registers all of the memory, and Linux counts it each time.
    found.locked_bytes = (budgets.len() * chunks * sizing::chunk_size(mtu)) as u64;
}

/// Fails at once where attaching would wait for the other program to go.
pub(super) fn check_vacant(interface: &Interface) -> Result<(), PortError> {
    match holdfast_linux::xdp::has_xdp_program(interface.index()) {
        Some(true) => Err(PortError::Busy {
            port: interface.name().to_owned(),
            action: "attach an XDP program",
        }),
        _ => Ok(()),
    }
}

/// Returns the MTU, or 0 if that is unusable.
fn check_interface(interface: &Interface, mode: XdpMode, found: &mut Preflight) -> u32 {
    let name = interface.name();
    found.errors.extend(check_vacant(interface).err());
    let mtu = sizing::checked_mtu(interface).unwrap_or_else(|error| {
        found.errors.push(error);
        0
    });
    if mode != XdpMode::Generic && mtu > VETH_MTU && interface.driver() == "veth" {
        let cause = format!("native XDP fails if the veth's peer has an MTU above {VETH_MTU} too");
        let remedy = "lower it with 'ip link set PEER mtu 3500'";
        found
            .warnings
            .push(PortError::unusable(name, cause, remedy));
    }
    if holdfast_linux::xdp::has_native_xdp(interface.index()) == Some(false) {
        let lack = |remedy| PortError::unusable(name, "its driver has no native XDP", remedy);
        match mode {
            XdpMode::Native => found.errors.push(lack("set xdp-mode = \"auto\"")),
            XdpMode::Auto => found.warnings.push(lack(
                "generic XDP will do, but for speed use another NIC or a dpdk port",
            )),
            XdpMode::Generic => {}
        }
    }
    mtu
}

fn check_kernel(port: &str, found: &mut Preflight) {
    let socket = Socket::new().map(drop);
    let map = Program::probe();
    for (trial, action, remedy) in [
        (
            socket,
            "open an AF_XDP socket",
            "use a kernel with CONFIG_XDP_SOCKETS, and allow AF_XDP in any sandbox",
        ),
        (
            map,
            "create a BPF map",
            "use a kernel with CONFIG_BPF_SYSCALL, and allow bpf(2) in any sandbox",
        ),
    ] {
        let Err(cause) = trial else { continue };
        found.errors.push(match cause.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => PortError::from_io(port, action, cause),
            _ => PortError::unusable(port, format!("cannot {action}: {cause}"), remedy),
        });
    }
}
