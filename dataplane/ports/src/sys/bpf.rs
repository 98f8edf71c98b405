//! Loading and attaching the programs of `bpf/`, through aya.

use std::error::Error;
use std::io;
use std::sync::LazyLock;

use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use parking_lot::Mutex;

/// Creates an object's maps. Its programs are still to be loaded.
pub(crate) fn open(object: &[u8]) -> io::Result<Ebpf> {
    // Each new loader parses the kernel's BTF, which is slow and which no program here needs.
    static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(|| {
        let mut loader = EbpfLoader::new();
        loader.btf(None);
        Mutex::new(loader)
    });
    LOADER.lock().load(object).map_err(os_error)
}

/// Panics unless the object has a program of that name and type.
pub(crate) fn program<'a, P>(object: &'a mut Ebpf, name: &str) -> &'a mut P
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program>,
{
    let program = object.program_mut(name).and_then(|it| it.try_into().ok());
    program.expect("the embedded object has the program")
}

/// Runs a loaded program until the link is dropped, or the process dies.
pub(crate) fn attach_xdp(program: &mut Xdp, ifindex: u32, mode: XdpMode) -> io::Result<XdpLink> {
    let attach = || program.attach_to_if_index(ifindex, mode).map_err(os_error);
    let id = super::retry_while_busy(attach)?;
    program.take_link(id).map_err(os_error)
}

/// The errno beneath an error of aya's, by which callers choose a remedy.
pub(crate) fn os_error(error: impl Error + Send + Sync + 'static) -> io::Error {
    // This has the verifier's log.
    tracing::debug!("{error}");
    let mut causes = std::iter::successors(Some(&error as &dyn Error), |&it| it.source());
    match causes.find_map(|it| it.downcast_ref::<io::Error>()?.raw_os_error()) {
        Some(errno) => io::Error::from_raw_os_error(errno),
        None => io::Error::other(error),
    }
}
