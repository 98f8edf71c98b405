//! Next-hop tracking: what a daemon watches, and how that resolves.

use ipnet::IpNet;

use crate::{
    Cause, Dialect, Nexthop, Owner, RouteType, Safi,
    payload::nexthop::Count,
    payload::quagga,
    wire::{Reader, Wire, Writer, family_of, unspecified},
};

/// Among a route's field flags, the one that announces a colour.
const COLOURED: u32 = 0x200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tracked {
    /// A host prefix for a gateway; any length for BGP's check of a `network` statement.
    pub prefix: IpNet,
    pub safi: Safi,
    /// Only a connected route may resolve it.
    pub connected: bool,
    /// The default route may resolve it.
    pub via_default: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NexthopUpdate {
    /// As it was registered.
    pub tracked: IpNet,
    pub safi: Safi,
    /// The prefix of the route that resolves it. Quagga lacks this, the owner and the distance.
    pub resolved: IpNet,
    pub colour: Option<u32>,
    pub owner: Owner,
    pub distance: u8,
    pub metric: u32,
    /// Empty when it is unreachable.
    pub nexthops: Vec<Nexthop>,
}

impl NexthopUpdate {
    pub fn unreachable(tracked: IpNet, safi: Safi) -> Self {
        Self {
            tracked,
            safi,
            resolved: IpNet::new_assert(unspecified(family_of(&tracked)), 0),
            colour: None,
            owner: RouteType::System.into(),
            distance: 0,
            metric: 0,
            nexthops: Vec::new(),
        }
    }
}

fn read_prefix(r: &mut Reader<'_>) -> Result<IpNet, Cause> {
    let family = r.wide_family()?;
    r.prefix(family)
}

fn path_count(dialect: Dialect) -> Count {
    dialect.pick([Count::Byte, Count::Word, Count::Byte])
}

impl Wire for Tracked {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let frr = r.dialect != Dialect::Quagga;
        Ok(Self {
            connected: r.get()?,
            via_default: r.get_if(frr)?.unwrap_or(false),
            safi: r
                .get_if::<u16>(frr)?
                .map_or(Ok(Safi::Unicast), Safi::from_code)?,
            prefix: read_prefix(r)?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&self.connected);
        if w.dialect != Dialect::Quagga {
            w.put(&self.via_default).put(&(self.safi as u16));
        }
        w.wide_family(&self.prefix).prefix(&self.prefix);
    }
}

impl Wire for NexthopUpdate {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        if r.dialect == Dialect::Quagga {
            let unreachable = Self::unreachable(read_prefix(r)?, Safi::Unicast);
            return Ok(Self {
                metric: r.get()?,
                nexthops: quagga::read_paths(r)?,
                ..unreachable
            });
        }
        let fields: u32 = r.get()?;
        Ok(Self {
            safi: Safi::from_code(r.get::<u16>()?)?,
            tracked: read_prefix(r)?,
            resolved: read_prefix(r)?,
            colour: r.get_if(fields & COLOURED != 0)?,
            owner: r.get()?,
            distance: r.get()?,
            metric: r.get()?,
            nexthops: r.paths(path_count(r.dialect), false)?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        if w.dialect == Dialect::Quagga {
            w.wide_family(&self.tracked)
                .prefix(&self.tracked)
                .put(&self.metric);
            return quagga::write_paths(w, &self.nexthops);
        }
        w.put(&self.colour.map_or(0, |_| COLOURED))
            .put(&(self.safi as u16));
        for prefix in [&self.tracked, &self.resolved] {
            w.wide_family(prefix).prefix(prefix);
        }
        w.put_some(&self.colour)
            .put(&self.owner)
            .put(&self.distance)
            .put(&self.metric);
        w.paths(&self.nexthops, path_count(w.dialect), false);
    }
}
