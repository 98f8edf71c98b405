//! A TAP interface. One that we create goes away when its descriptor is closed.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;

use crate::PortError;
use crate::sys::interface::{Interface, request};
use crate::sys::retry_while_busy;

pub(super) struct Tap {
    /// Each read or write is one frame, and neither blocks.
    pub file: File,
    pub interface: Interface,
}

impl Tap {
    /// Creates the TAP, or takes over a persistent one of that name.
    pub fn open(name: &str) -> Result<Self, PortError> {
        let file = retry_while_busy(|| Self::create(name)).map_err(|error| {
            match error.raw_os_error() {
                Some(libc::ENOENT | libc::ENODEV) => PortError::unusable(
                    name,
                    "there is no /dev/net/tun",
                    "run 'modprobe tun', or give the container that device",
                ),
                Some(libc::EINVAL | libc::EBUSY) => PortError::unusable(
                    name,
                    "an interface of that name exists",
                    "give the port's TAP a new name",
                ),
                _ => PortError::from_io(name, "create a TAP", error),
            }
        })?;
        Ok(Self {
            file,
            interface: Interface::open(name)?,
        })
    }

    fn create(name: &str) -> io::Result<File> {
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let mut request = request(name);
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as _;
        // SAFETY: the command takes an `ifreq`.
        Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) })?;
        Ok(file)
    }

    /// Whether the TAP exists, and still has its name.
    pub fn is_intact(&self) -> bool {
        let mut reply = request("");
        // SAFETY: the command fills in an `ifreq`.
        let exists =
            unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNGETIFF, &mut reply) } == 0;
        exists && self.interface.has_its_name()
    }

    pub fn set_carrier(&self, carrier: bool) -> io::Result<()> {
        let carrier = libc::c_int::from(carrier);
        // SAFETY: the command takes an `int`.
        let result = unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETCARRIER, &carrier) };
        Ok(Errno::result(result).map(drop)?)
    }
}
