//! One path of a route, a group, a label or a next-hop update.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{Family, IfIndex, Label, TableId};

use crate::{
    Cause, Dialect, MAX_FRAME_LEN, VrfId,
    wire::{Native, Reader, Wire, Writer, bits, coded, unpack},
};

const MAX_LABELS: u8 = 16;
const MAX_BACKUPS: u8 = 8;
const MAX_SEGMENTS: u8 = 8;
/// Room for whatever follows a list of paths, of which opaque data is the most.
const TAIL_LEN: usize = 1100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    Interface(IfIndex),
    /// A gateway to be resolved. In events, `resolved` is the interface that was found; else 0.
    Gateway {
        address: IpAddr,
        resolved: IfIndex,
    },
    GatewayOn {
        address: IpAddr,
        interface: IfIndex,
    },
    Blackhole(Blackhole),
}

coded! {
    /// How a blackhole discards.
    Blackhole as u8, "blackhole type" {
        Unspecified = 0,
        Drop = 1,
        Reject = 2,
        Prohibit = 3,
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Nexthop {
    pub vrf: VrfId,
    pub via: Via,
    pub onlink: bool,
    /// Outermost first. With EVPN, a VNI.
    pub labels: Vec<Label>,
    /// Which protocol gave the labels, in FRR's numbering. FRR 10.3 only.
    pub label_type: u8,
    /// FRR 8.4 has 32 bits, at which a larger weight saturates.
    pub weight: Option<u64>,
    /// The EVPN router MAC.
    pub router_mac: Option<[u8; 6]>,
    /// The SR-TE colour, which only routes carry.
    pub colour: Option<u32>,
    /// Indexes into the message's backup paths.
    pub backups: Vec<u8>,
    pub local_sid: Option<LocalSid>,
    /// SRv6 segments to push. FRR 8.4 carries one.
    pub segments: Vec<Ipv6Addr>,
}

/// An SRv6 endpoint behaviour. The fields from `flavours` on are FRR 10.3's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LocalSid {
    /// Numbered as Linux's `SEG6_LOCAL_ACTION_*`.
    pub action: u32,
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    pub table: TableId,
    pub flavours: u32,
    /// The bits of a micro-SID's block, and of its node and function.
    pub micro_lengths: [u8; 2],
    /// The bits of the SID's block, node, function and argument.
    pub lengths: [u8; 4],
}

impl From<Via> for Nexthop {
    fn from(via: Via) -> Self {
        Self {
            vrf: VrfId::DEFAULT,
            via,
            onlink: false,
            labels: Vec::new(),
            label_type: 0,
            weight: None,
            router_mac: None,
            colour: None,
            backups: Vec::new(),
            local_sid: None,
            segments: Vec::new(),
        }
    }
}

impl Via {
    pub fn gateway(self) -> Option<IpAddr> {
        match self {
            Self::Gateway { address, .. } | Self::GatewayOn { address, .. } => Some(address),
            Self::Interface(_) | Self::Blackhole(_) => None,
        }
    }

    pub fn interface(self) -> Option<IfIndex> {
        let index = match self {
            Self::Interface(interface) | Self::GatewayOn { interface, .. } => interface,
            Self::Gateway { resolved, .. } => resolved,
            Self::Blackhole(_) => return None,
        };
        (index.0 != 0).then_some(index)
    }
}

impl Nexthop {
    fn read(r: &mut Reader<'_>, coloured: bool) -> Result<Self, Cause> {
        let newer = r.dialect == Dialect::Frr10;
        let (vrf, kind) = (r.get()?, r.get::<u8>()?);
        let [onlink, labelled, weighted, backed_up, steered, local, evpn] =
            unpack("set of next-hop flags", r.get::<u8>()?)?;
        let family = if kind < 4 { Family::Ipv4 } else { Family::Ipv6 };
        let via = match kind {
            1 => Via::Interface(r.get()?),
            2 | 4 => Via::Gateway {
                address: r.address(family)?,
                resolved: r.get()?,
            },
            3 | 5 => Via::GatewayOn {
                address: r.address(family)?,
                interface: r.get()?,
            },
            6 => Via::Blackhole(r.get()?),
            _ => return Err(Cause::invalid("next-hop type", kind)),
        };
        let mut path = Self {
            vrf,
            onlink,
            ..via.into()
        };
        if labelled {
            let count = r.count("label count", MAX_LABELS)?;
            path.label_type = r.get_if(newer)?.filter(|_| count > 0).unwrap_or(0);
            let labels = r.list(count)?.into_iter();
            path.labels = labels.map(|Native(label)| Label(label)).collect();
        }
        path.weight = if newer {
            r.get_if(weighted)?
        } else {
            r.get_if::<u32>(weighted)?.map(u64::from)
        };
        path.router_mac = r.get_if(evpn)?;
        path.colour = r.get_if(coloured)?;
        if backed_up {
            path.backups = r.short_list("backup count", MAX_BACKUPS)?;
        }
        path.local_sid = r.get_if(local)?;
        if steered {
            path.segments = if newer {
                r.short_list("segment count", MAX_SEGMENTS)?
            } else {
                vec![r.get()?]
            };
        }
        Ok(path)
    }

    fn write(&self, w: &mut Writer<'_>, coloured: bool) {
        let newer = w.dialect == Dialect::Frr10;
        let kind: u8 = match self.via {
            Via::Interface(_) => 1,
            Via::Gateway { address, .. } if address.is_ipv4() => 2,
            Via::GatewayOn { address, .. } if address.is_ipv4() => 3,
            Via::Gateway { .. } => 4,
            Via::GatewayOn { .. } => 5,
            Via::Blackhole(_) => 6,
        };
        let flags = bits([
            self.onlink,
            !self.labels.is_empty(),
            self.weight.is_some(),
            !self.backups.is_empty(),
            !self.segments.is_empty(),
            self.local_sid.is_some(),
            self.router_mac.is_some(),
        ]);
        w.put(&self.vrf).put(&[kind, flags as u8]);
        match self.via {
            Via::Interface(index) => w.put(&index),
            Via::Gateway { address, resolved } => w.address(address).put(&resolved),
            Via::GatewayOn { address, interface } => w.address(address).put(&interface),
            Via::Blackhole(kind) => w.put(&kind),
        };
        if !self.labels.is_empty() {
            w.count("labels", self.labels.len(), MAX_LABELS)
                .put_some(&newer.then_some(self.label_type));
            for label in &self.labels {
                w.put(&Native(label.0));
            }
        }
        if newer {
            w.put_some(&self.weight);
        } else {
            let saturated = |weight| u32::try_from(weight).unwrap_or(u32::MAX);
            w.put_some(&self.weight.map(saturated));
        }
        w.put_some(&self.router_mac)
            .put_some(&coloured.then_some(self.colour.unwrap_or(0)));
        if !self.backups.is_empty() {
            w.count("backups", self.backups.len(), MAX_BACKUPS)
                .bytes(&self.backups);
        }
        w.put_some(&self.local_sid);
        if !newer {
            w.limit("SRv6 segments", self.segments.len(), 1);
        } else if !self.segments.is_empty() {
            w.count("SRv6 segments", self.segments.len(), MAX_SEGMENTS);
        }
        w.list(&self.segments);
    }
}

/// The layout is that of a C struct, padding included.
impl Wire for LocalSid {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let newer = r.dialect == Dialect::Frr10;
        Ok(Self {
            action: r.get()?,
            ipv4: r.get()?,
            ipv6: r.get()?,
            table: TableId(r.get::<Native>()?.0),
            flavours: r.get_if(newer)?.map_or(0, |Native(flavours)| flavours),
            micro_lengths: r
                .get_if::<[u8; 4]>(newer)?
                .map_or([0; 2], |[block, node, ..]| [block, node]),
            lengths: r.get_if(newer)?.unwrap_or_default(),
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&self.action)
            .put(&self.ipv4)
            .put(&self.ipv6)
            .put(&Native(self.table.0));
        if w.dialect == Dialect::Frr10 {
            w.put(&Native(self.flavours))
                .put(&self.micro_lengths)
                .put(&0u16)
                .put(&self.lengths);
        }
    }
}

/// The size of the count ahead of a list of paths.
#[derive(Clone, Copy)]
pub(crate) enum Count {
    Byte = 1,
    Word = 2,
}

impl Reader<'_> {
    pub fn paths(&mut self, count: Count, coloured: bool) -> Result<Vec<Nexthop>, Cause> {
        let count: u16 = match count {
            Count::Byte => self.get::<u8>()?.into(),
            Count::Word => self.get()?,
        };
        (0..count).map(|_| Nexthop::read(self, coloured)).collect()
    }
}

impl Writer<'_> {
    pub fn paths(&mut self, paths: &[Nexthop], count: Count, coloured: bool) -> &mut Self {
        self.paths_with(paths, count, |path, w| path.write(w, coloured));
        self
    }

    /// Writes a count and the paths that fit, and returns their number.
    pub fn paths_with(
        &mut self,
        paths: &[Nexthop],
        count: Count,
        write: impl Fn(&Nexthop, &mut Self),
    ) -> usize {
        let (at, width) = (self.out.len(), count as usize);
        let countable = (1 << (8 * width)) - 1;
        self.out.resize(at + width, 0);
        let mut written = 0;
        for path in paths {
            let before = self.out.len();
            write(path, self);
            let overflows = self.out.len() - self.start > MAX_FRAME_LEN - TAIL_LEN;
            if self
                .path_limit
                .is_some_and(|limit| overflows || written == limit.min(countable))
            {
                self.out.truncate(before);
                break;
            }
            written += 1;
        }
        self.limit("paths", written, countable);
        self.cut += paths.len() - written;
        self.out[at..][..width].copy_from_slice(&(written as u16).to_be_bytes()[2 - width..]);
        written
    }
}
