//! A route that a daemon announces, or that is redistributed to one.

use holdfast_fpm::{NexthopId, TableId};
use ipnet::IpNet;

use crate::{
    Cause, Nexthop, Owner, Safi,
    payload::nexthop::Count,
    wire::{Reader, Wire, Writer, bits, family_of, unpack},
};

const MAX_OPAQUE_LEN: u16 = 1024;

/// Numbered as in FRR; Quagga's flags are translated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, derive_more::BitOr)]
pub struct RouteFlags(pub u32);

impl RouteFlags {
    /// Gateways may resolve over routes that are not connected ones.
    pub const ALLOW_RECURSION: Self = Self(0x01);
    pub const SELF_ROUTE: Self = Self(0x02);
    pub const IBGP: Self = Self(0x04);
    pub const SELECTED: Self = Self(0x08);
    pub const FIB_OVERRIDE: Self = Self(0x10);
    pub const EVPN: Self = Self(0x20);
    /// The distance is part of the route's identity, as for floating static routes.
    pub const DISTANCE_IS_KEY: Self = Self(0x40);
    pub const TRAPPED: Self = Self(0x80);
    pub const OFFLOADED: Self = Self(0x100);
    pub const OFFLOAD_FAILED: Self = Self(0x200);

    pub fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub owner: Owner,
    pub flags: RouteFlags,
    pub safi: Safi,
    /// Decoded without host bits.
    pub prefix: IpNet,
    pub source: Option<IpNet>,
    /// A group of the daemon's own, in place of `nexthops`.
    pub group: Option<NexthopId>,
    /// Daemons send both no list and an empty one; [`paths`](Self::paths) hides the difference.
    pub nexthops: Option<Vec<Nexthop>>,
    pub backups: Option<Vec<Nexthop>>,
    pub distance: Option<u8>,
    pub metric: Option<u32>,
    pub tag: Option<u32>,
    pub mtu: Option<u32>,
    /// In place of the VRF's table.
    pub table: Option<TableId>,
    pub opaque: Option<Vec<u8>>,
}

impl Route {
    /// A unicast route with nothing optional.
    pub fn new(owner: impl Into<Owner>, prefix: IpNet) -> Self {
        Self {
            owner: owner.into(),
            flags: RouteFlags::default(),
            safi: Safi::Unicast,
            prefix,
            source: None,
            group: None,
            nexthops: None,
            backups: None,
            distance: None,
            metric: None,
            tag: None,
            mtu: None,
            table: None,
            opaque: None,
        }
    }

    pub fn paths(&self) -> &[Nexthop] {
        self.nexthops.as_deref().unwrap_or_default()
    }
}

/// Version 6, which has one layout for both directions.
impl Wire for Route {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let (owner, flags) = (r.get()?, RouteFlags(r.get()?));
        let [
            nexthops,
            distance,
            metric,
            tag,
            mtu,
            source,
            backups,
            group,
            table,
            coloured,
            opaque,
        ] = unpack("set of route fields", r.get::<u32>()?)?;
        let (safi, family) = (r.get()?, r.get()?);
        let paths = |r: &mut Reader<'_>| r.paths(Count::Word, coloured);
        Ok(Self {
            owner,
            flags,
            safi,
            prefix: r.packed_prefix(family)?,
            source: source.then(|| r.packed_prefix(family)).transpose()?,
            group: r.get_if(group)?,
            nexthops: nexthops.then(|| paths(r)).transpose()?,
            backups: backups.then(|| paths(r)).transpose()?,
            distance: r.get_if(distance)?,
            metric: r.get_if(metric)?,
            tag: r.get_if(tag)?,
            mtu: r.get_if(mtu)?,
            table: r.get_if(table)?,
            opaque: match r.get_if::<u16>(opaque)? {
                Some(length @ ..=MAX_OPAQUE_LEN) => Some(r.bytes(length.into())?.to_vec()),
                Some(length) => return Err(Cause::invalid("length of opaque data", length)),
                None => None,
            },
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let lists = || self.nexthops.iter().chain(&self.backups);
        let coloured = lists().flatten().any(|path| path.colour.is_some());
        let fields = bits([
            self.nexthops.is_some(),
            self.distance.is_some(),
            self.metric.is_some(),
            self.tag.is_some(),
            self.mtu.is_some(),
            self.source.is_some(),
            self.backups.is_some(),
            self.group.is_some(),
            self.table.is_some(),
            coloured,
            self.opaque.is_some(),
        ]);
        let family = family_of(&self.prefix);
        w.put(&self.owner).put(&self.flags.0).put(&fields);
        w.put(&self.safi).put(&family).packed_prefix(&self.prefix);
        if let Some(source) = &self.source {
            w.packed_prefix(source)
                .require(family_of(source) == family, "a source of another family");
        }
        w.put_some(&self.group);
        for paths in lists() {
            w.paths(paths, Count::Word, coloured);
        }
        w.put_some(&self.distance)
            .put_some(&self.metric)
            .put_some(&self.tag);
        w.put_some(&self.mtu).put_some(&self.table);
        if let Some(opaque) = &self.opaque {
            w.limit("bytes of opaque data", opaque.len(), MAX_OPAQUE_LEN.into());
            w.put(&(opaque.len() as u16)).bytes(opaque);
        }
    }
}
