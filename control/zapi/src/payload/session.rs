//! What the two ends tell each other about themselves.

use crate::{
    Afi, Cause, Dialect, Owner, Safi, VrfId,
    wire::{Reader, Wire, Writer, record},
};

record! {
    /// Quagga's has only the route type.
    #[derive(Copy)]
    Hello {
        owner: Owner,
        /// Tells one daemon's connections apart.
        session: u32 where Frr8 | Frr10,
        /// Asks for route notices. FRR 8.4 only; 10.3 has a request for it.
        route_notices: bool where Frr8,
        /// The client reads nothing but the replies to its requests.
        synchronous: bool where Frr8 | Frr10,
    }
}

impl Hello {
    pub fn new(owner: impl Into<Owner>) -> Self {
        Self {
            owner: owner.into(),
            session: 0,
            route_notices: false,
            synchronous: false,
        }
    }
}

record! {
    /// The server's answer to a hello.
    #[derive(Copy)]
    Capabilities {
        /// 0 for VRF devices, 1 for network namespaces.
        vrf_backend: u32,
        mpls: bool,
        max_paths: u32,
        /// 0 for none.
        mlag_role: u8,
        /// FRR 10.3 only.
        ipv6_with_ipv4_nexthop: bool where Frr10,
        /// The server itself is restarting gracefully. FRR 10.3 only.
        graceful_restart: bool where Frr10,
    }
}

/// A client's capabilities. Each names its own VRF, whatever the header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GracefulRestart {
    /// Keep the client's routes for this long after it has gone.
    Enable {
        stale_seconds: u32,
        vrf: VrfId,
    },
    /// The client has sent all its routes, so those still stale can go.
    UpdateComplete {
        afi: Afi,
        safi: Safi,
        vrf: VrfId,
    },
    UpdatePending {
        afi: Afi,
        safi: Safi,
        vrf: VrfId,
    },
    Disable {
        vrf: VrfId,
    },
    StaleTime {
        stale_seconds: u32,
        vrf: VrfId,
    },
}

impl Wire for GracefulRestart {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        Ok(match r.get::<u32>()? {
            1 => Self::Enable {
                stale_seconds: r.get()?,
                vrf: r.get()?,
            },
            kind @ (2 | 3) => {
                let afi = Afi::from_code(r.get::<u32>()?)?;
                let (safi, vrf) = (Safi::from_code(r.get::<u32>()?)?, r.get()?);
                if kind == 2 {
                    Self::UpdateComplete { afi, safi, vrf }
                } else {
                    Self::UpdatePending { afi, safi, vrf }
                }
            }
            4 => Self::Disable { vrf: r.get()? },
            5 => Self::StaleTime {
                stale_seconds: r.get()?,
                vrf: r.get()?,
            },
            kind => return Err(Cause::invalid("client capability", kind)),
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        match *self {
            Self::Enable { stale_seconds, vrf } => w.list(&[1, stale_seconds, vrf.0]),
            Self::UpdateComplete { afi, safi, vrf } => w.list(&[2, afi as u32, safi as u32, vrf.0]),
            Self::UpdatePending { afi, safi, vrf } => w.list(&[3, afi as u32, safi as u32, vrf.0]),
            Self::Disable { vrf } => w.list(&[4, vrf.0]),
            Self::StaleTime { stale_seconds, vrf } => w.list(&[5, stale_seconds, vrf.0]),
        };
    }
}
