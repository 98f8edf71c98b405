//! VRFs, interfaces and their addresses.

use std::net::IpAddr;

use holdfast_fpm::{Family, IfIndex, TableId};
use ipnet::IpNet;

use crate::{
    Cause, Dialect,
    wire::{Native, Reader, Wire, Writer, family_of, record, unspecified},
};

const VRF_NAME_LEN: usize = 36;
const MAX_HARDWARE_ADDRESS_LEN: u32 = 20;

pub(crate) fn name_len(dialect: Dialect) -> usize {
    dialect.pick([16, 16, 20])
}

/// Its id is in the header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub name: String,
    pub table: TableId,
    /// Empty unless VRFs are network namespaces.
    pub namespace: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: IfIndex,
    /// [`Self::ACTIVE`] and its like.
    pub status: u8,
    /// Linux's `IFF_*`.
    pub flags: u64,
    /// Whether the Prescriptive Topology Manager watches it, and its verdict. Not in Quagga.
    pub ptm: [u8; 2],
    pub metric: u32,
    /// In Mbit/s. Not in Quagga.
    pub speed: u32,
    /// FRR 10.3 only.
    pub queue_len: u32,
    pub mtu: u32,
    pub mtu6: u32,
    /// As configured, or 0.
    pub bandwidth: u32,
    /// The interface below it, or 0. Not in Quagga.
    pub parent: IfIndex,
    /// [`Self::ETHERNET`] and its like, which are not Linux's `ARPHRD_*`.
    pub link_type: u32,
    pub hardware_address: Vec<u8>,
    /// Traffic-engineering parameters, undecoded.
    pub link_parameters: Option<Vec<u8>>,
}

impl Interface {
    pub const ACTIVE: u8 = 0x01;
    /// Makes daemons heed `IFF_RUNNING`.
    pub const LINK_DETECTION: u8 = 0x04;
    /// Marks a VRF's own device.
    pub const VRF_LOOPBACK: u8 = 0x08;

    pub const ETHERNET: u32 = 1;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceAddress {
    pub interface: IfIndex,
    /// [`Self::SECONDARY`] and its like.
    pub flags: u8,
    /// With its host bits.
    pub address: IpNet,
    /// The far end, with [`Self::PEER`].
    pub destination: Option<IpAddr>,
}

impl InterfaceAddress {
    pub const SECONDARY: u8 = 0x01;
    pub const PEER: u8 = 0x02;
    pub const UNNUMBERED: u8 = 0x04;
}

record! {
    /// The source of a router advertisement, which an unnumbered BGP session connects to.
    #[derive(Copy)]
    NeighbourAddress {
        interface: IfIndex,
        address: IpNet,
    }
}

record! {
    /// Where a daemon wants router advertisements sent.
    #[derive(Copy)]
    Advertisements {
        interface: IfIndex,
        /// In seconds.
        interval: u32,
    }
}

impl Wire for Vrf {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        Ok(Self {
            table: TableId(r.get::<Native>()?.0),
            namespace: r.name(VRF_NAME_LEN)?,
            name: r.name(VRF_NAME_LEN)?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&Native(self.table.0))
            .name(&self.namespace, VRF_NAME_LEN)
            .name(&self.name, VRF_NAME_LEN);
    }
}

impl Wire for Interface {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let frr = r.dialect != Dialect::Quagga;
        Ok(Self {
            name: r.name(name_len(r.dialect))?,
            index: r.get()?,
            status: r.get()?,
            flags: r.get()?,
            ptm: r.get_if(frr)?.unwrap_or_default(),
            metric: r.get()?,
            speed: r.get_if(frr)?.unwrap_or(0),
            queue_len: r.get_if(r.dialect == Dialect::Frr10)?.unwrap_or(0),
            mtu: r.get()?,
            mtu6: r.get()?,
            bandwidth: r.get()?,
            parent: r.get_if(frr)?.unwrap_or_default(),
            link_type: r.get()?,
            hardware_address: match r.get::<u32>()? {
                length @ ..=MAX_HARDWARE_ADDRESS_LEN => r.list(length)?,
                length => return Err(Cause::invalid("hardware address length", length)),
            },
            link_parameters: r.get::<bool>()?.then(|| r.remainder()),
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let (dialect, length) = (w.dialect, self.hardware_address.len());
        let frr = dialect != Dialect::Quagga;
        w.name(&self.name, name_len(dialect))
            .put(&self.index)
            .put(&self.status)
            .put(&self.flags);
        w.put_some(&frr.then_some(self.ptm))
            .put(&self.metric)
            .put_some(&frr.then_some(self.speed));
        w.put_some(&(dialect == Dialect::Frr10).then_some(self.queue_len));
        w.put(&self.mtu).put(&self.mtu6).put(&self.bandwidth);
        w.put_some(&frr.then_some(self.parent)).put(&self.link_type);
        w.limit(
            "bytes of a hardware address",
            length,
            MAX_HARDWARE_ADDRESS_LEN as usize,
        );
        w.put(&(length as u32)).bytes(&self.hardware_address);
        w.put(&self.link_parameters.is_some())
            .bytes(self.link_parameters.as_deref().unwrap_or_default());
    }
}

impl Wire for InterfaceAddress {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let (interface, flags, address) = (r.get()?, r.get()?, r.get()?);
        let destination = Some(r.address(family_of(&address))?).filter(|far| !far.is_unspecified());
        Ok(Self {
            interface,
            flags,
            address,
            destination,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let family = family_of(&self.address);
        let destination = self.destination.unwrap_or(unspecified(family));
        w.require(
            Family::of(destination) == family,
            "a peer address of another family",
        );
        w.put(&self.interface)
            .put(&self.flags)
            .put(&self.address)
            .address(destination);
    }
}
