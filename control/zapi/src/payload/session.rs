//! What the two ends tell each other about themselves.

use crate::{
    Afi, Cause, Dialect, Owner, RouteType, Safi, VrfId,
    wire::{Reader, Wire, Writer},
};

/// Quagga's has only the route type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub owner: Owner,
    /// Tells one daemon's connections apart.
    pub session: u32,
    /// Asks for route notices. FRR 8.4 only; 10.3 has a request for it.
    pub route_notices: bool,
    /// The client reads nothing but the replies to its requests.
    pub synchronous: bool,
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

/// The server's answer to a hello.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities {
    /// 0 for VRF devices, 1 for network namespaces.
    pub vrf_backend: u32,
    pub mpls: bool,
    pub max_paths: u32,
    /// 0 for none.
    pub mlag_role: u8,
    /// FRR 10.3 only.
    pub ipv6_with_ipv4_nexthop: bool,
    /// The server itself is restarting gracefully. FRR 10.3 only.
    pub graceful_restart: bool,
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

impl Wire for Hello {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        if r.dialect == Dialect::Quagga {
            return r.get::<RouteType>().map(Self::new);
        }
        Ok(Self {
            owner: r.get()?,
            session: r.get()?,
            route_notices: r.get_if(r.dialect == Dialect::Frr8)?.unwrap_or(false),
            synchronous: r.get()?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        match w.dialect {
            Dialect::Frr8 => w
                .put(&self.owner)
                .put(&self.session)
                .put(&self.route_notices)
                .put(&self.synchronous),
            Dialect::Frr10 => w.put(&self.owner).put(&self.session).put(&self.synchronous),
            Dialect::Quagga => w.put(&self.owner.route_type),
        };
    }
}

impl Wire for Capabilities {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let newer = r.dialect == Dialect::Frr10;
        Ok(Self {
            vrf_backend: r.get()?,
            mpls: r.get()?,
            max_paths: r.get()?,
            mlag_role: r.get()?,
            ipv6_with_ipv4_nexthop: r.get_if(newer)?.unwrap_or(false),
            graceful_restart: r.get_if(newer)?.unwrap_or(false),
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&self.vrf_backend)
            .put(&self.mpls)
            .put(&self.max_paths)
            .put(&self.mlag_role);
        if w.dialect == Dialect::Frr10 {
            w.put(&self.ipv6_with_ipv4_nexthop)
                .put(&self.graceful_restart);
        }
    }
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
