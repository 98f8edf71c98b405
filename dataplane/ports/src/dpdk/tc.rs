//! Drops whatever Linux would send or receive on an interface, for as long as this process lives.
//!
//! A tc link goes when its descriptor is closed, even by `kill -9`. Before Linux 6.6 there are only
//! filters, which stay. So what is attached drops nothing itself, but jumps through a table:
//!
//! ```text
//! link or filter --> holdfast_gate --> verdict[0] --> holdfast_drop
//! ```
//!
//! Linux empties a table of programs when its last descriptor is closed. A filter that is left
//! behind then passes everything, until the next start removes it.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use aya::Ebpf;
use aya::maps::ProgramArray;
use aya::programs::tc::{self, NlOptions, TcAttachOptions, TcError};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};

use crate::PortError;
use crate::error::Context;
use crate::sys::bpf::{self, os_error};
use crate::sys::interface::Interface;

const GATE: &str = "holdfast_gate";

pub(super) struct TcDrop {
    /// It owns the table, and the links or filters.
    programs: Ebpf,
    /// See [`lock_filters`].
    locks: Vec<UnixDatagram>,
}

impl TcDrop {
    /// `programs` is `bpf/backing.c`.
    pub fn attach(port: &str, interface: &Interface, programs: Ebpf) -> Result<Self, PortError> {
        let locks = Vec::new();
        let mut this = Self { programs, locks };
        this.load().context(port, "load a tc program")?;
        for direction in [TcAttachType::Ingress, TcAttachType::Egress] {
            let link = TcAttachOptions::TcxOrder(LinkOrder::last());
            match this.attach_gate(interface, direction, link) {
                // Linux has no tc links, or the interface has no room for another.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ERANGE)) => {
                    this.attach_filter(port, interface, direction)?
                }
                linked => linked.context(port, "attach a tc program")?,
            }
        }
        Ok(this)
    }

    fn load(&mut self) -> io::Result<()> {
        let gate: &mut SchedClassifier = bpf::program(&mut self.programs, GATE);
        gate.load().map_err(os_error)?;
        let drop: &mut SchedClassifier = bpf::program(&mut self.programs, "holdfast_drop");
        drop.load().map_err(os_error)?;
        let drop = drop.fd().map_err(os_error)?.try_clone()?;
        let table = self.programs.map_mut("verdict");
        let table = table.and_then(|it| ProgramArray::try_from(it).ok());
        let mut table = table.expect("the embedded object has the table");
        table.set(0, &drop, 0).map_err(os_error)
    }

    fn attach_gate(
        &mut self,
        interface: &Interface,
        direction: TcAttachType,
        options: TcAttachOptions,
    ) -> io::Result<()> {
        let gate: &mut SchedClassifier = bpf::program(&mut self.programs, GATE);
        let attached = gate.attach_with_options(interface.name(), direction, options);
        attached.map(drop).map_err(os_error)
    }

    fn attach_filter(
        &mut self,
        port: &str,
        interface: &Interface,
        direction: TcAttachType,
    ) -> Result<(), PortError> {
        let name = interface.name();
        match holdfast_linux::tc::ensure_clsact(interface.index()) {
            Err(refusal) if refusal.errno == libc::EINVAL => {
                let cause = format!("{name} has an ingress qdisc where a clsact one is needed");
                let remedy = format!("remove it with 'tc qdisc del dev {name} ingress'");
                return Err(PortError::unusable(port, cause, remedy));
            }
            added => (added.map_err(io::Error::from)).context(port, "add a clsact qdisc")?,
        }
        if let Some(lock) = lock_filters(interface, direction).context(port, "lock tc filters")? {
            self.locks.push(lock);
            remove_filters(name, direction).context(port, "remove an old tc filter")?;
        }
        let filter = TcAttachOptions::Netlink(NlOptions::default());
        (self.attach_gate(interface, direction, filter)).context(port, "attach a tc filter")
    }
}

/// Tells a dead daemon's filters from those of one that runs, which holds this lock. It is an
/// abstract socket's name, since that belongs to the network namespace and goes with its process.
fn lock_filters(
    interface: &Interface,
    direction: TcAttachType,
) -> io::Result<Option<UnixDatagram>> {
    let name = format!("holdfast/tc/{}/{direction:?}", interface.index());
    match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
        lock => lock.map(Some),
    }
}

fn remove_filters(interface: &str, direction: TcAttachType) -> io::Result<()> {
    match tc::qdisc_detach_program(interface, direction, GATE) {
        Err(TcError::IoError(error)) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(os_error),
    }
}
