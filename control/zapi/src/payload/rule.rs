//! Policy rules. FRR 8.4 sends every field, with zero for "any"; 10.3 flags the fields it sends.

use std::net::IpAddr;

use holdfast_fpm::{Family, TableId};
use ipnet::IpNet;

use crate::{
    Cause, Dialect,
    payload::interface::name_len,
    wire::{Dscp, Reader, Wire, Writer, bits, family, family_of, flagged, unpack, unspecified},
};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rule {
    /// FRR 10.3 can leave it open when no address is matched.
    pub family: Option<Family>,
    pub sequence: u32,
    pub priority: u32,
    pub unique: u32,
    pub filter: RuleFilter,
    pub action: RuleAction,
    /// Where packets arrive; empty for anywhere.
    pub interface: String,
}

flagged! {
    /// FRR 8.4 lacks the VLAN fields.
    // Bits 6 and 7, for port ranges, announce no field.
    RuleFilter, "set of rule matches", 13 bits {
        ip_protocol: Option<u8> = 5,
        source: Option<IpNet> as Matched = 0,
        destination: Option<IpNet> as Matched = 1,
        source_port: Option<u16> = 2,
        destination_port: Option<u16> = 3,
        /// The code point, from 0 to 63.
        dscp: Option<u8> as Dscp = 8,
        ecn: Option<u8> = 9,
        vlan_priority: Option<u8> = 10,
        vlan_id: Option<u16> = 12,
        vlan_flags: Option<u16> = 11,
        mark: Option<u32> = 4,
    }
}

flagged! {
    /// A table to look in, and fields to rewrite. FRR 8.4 has the table, queue and VLAN fields.
    RuleAction, "set of rule actions", 12 bits {
        table: Option<TableId> = 0,
        queue: Option<u32> = 1,
        source: Option<IpAddr> = 5,
        destination: Option<IpAddr> = 6,
        source_port: Option<u16> = 7,
        destination_port: Option<u16> = 8,
        dscp: Option<u8> as Dscp = 9,
        ecn: Option<u8> = 10,
        vlan_priority: Option<u8> = 2,
        vlan_id: Option<u16> = 3,
    } and {
        strip_vlan: bool = 4,
        drop: bool = 11,
    }
}

fn nonzero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

/// A prefix as its family, its length, and then its whole address.
struct Matched(IpNet);

impl Wire for Matched {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let family = r.get()?;
        r.prefix(family).map(Self)
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&family_of(&self.0)).prefix(&self.0);
    }
}

impl Rule {
    fn read_fixed(&mut self, r: &mut Reader<'_>) -> Result<(), Cause> {
        let Self { filter, action, .. } = self;
        let specific = |prefix: IpNet| (prefix.prefix_len() > 0).then_some(prefix);
        filter.ip_protocol = nonzero(r.get()?);
        let Matched(source) = r.get()?;
        self.family = Some(family_of(&source));
        filter.source = specific(source);
        filter.source_port = nonzero(r.get()?);
        filter.destination = specific(r.get::<Matched>()?.0);
        filter.destination_port = nonzero(r.get()?);
        let traffic_class: u8 = r.get()?;
        (filter.dscp, filter.ecn) = (nonzero(traffic_class >> 2), nonzero(traffic_class & 3));
        filter.mark = nonzero(r.get()?);
        action.queue = nonzero(r.get()?);
        action.vlan_id = nonzero(r.get()?);
        action.strip_vlan = r.get::<u16>()? != 0;
        let priority: u16 = r.get()?;
        action.vlan_priority =
            nonzero(u8::try_from(priority).map_err(|_| Cause::invalid("VLAN priority", priority))?);
        action.table = nonzero(r.get()?);
        Ok(())
    }

    fn write_fixed(&self, w: &mut Writer<'_>) {
        let Self { filter, action, .. } = self;
        let on_vlan =
            filter.vlan_priority.is_some() || filter.vlan_id.or(filter.vlan_flags).is_some();
        let rewrites = action.source.or(action.destination).is_some()
            || action.source_port.or(action.destination_port).is_some()
            || action.dscp.or(action.ecn).is_some();
        w.require(
            !(on_vlan || rewrites || action.drop),
            "a rule that matches VLANs, rewrites or drops",
        );
        let any = IpNet::new_assert(unspecified(self.family.unwrap_or(Family::Ipv4)), 0);
        w.put(&filter.ip_protocol.unwrap_or(0));
        for (prefix, port) in [
            (filter.source, filter.source_port),
            (filter.destination, filter.destination_port),
        ] {
            let prefix = Matched(prefix.unwrap_or(any));
            w.put(&prefix).put(&port.unwrap_or(0));
        }
        w.put(&(filter.dscp.unwrap_or(0) << 2 | filter.ecn.unwrap_or(0) & 3));
        w.put(&filter.mark.unwrap_or(0))
            .put(&action.queue.unwrap_or(0));
        w.list(&[
            action.vlan_id.unwrap_or(0),
            action.strip_vlan.into(),
            action.vlan_priority.unwrap_or(0).into(),
        ]);
        w.put(&action.table.unwrap_or_default());
    }
}

impl Wire for Rule {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let newer = r.dialect == Dialect::Frr10;
        let number = r.get_if::<u8>(newer)?.and_then(nonzero);
        let mut rule = Self {
            family: number.map(|it| family(it.into())).transpose()?,
            sequence: r.get()?,
            priority: r.get()?,
            unique: r.get()?,
            ..Self::default()
        };
        if newer {
            (rule.filter, rule.action) = (r.get()?, r.get()?);
        } else {
            rule.read_fixed(r)?;
        }
        rule.interface = r.name(name_len(r.dialect))?;
        Ok(rule)
    }

    fn write(&self, w: &mut Writer<'_>) {
        let ids = [self.sequence, self.priority, self.unique];
        if w.dialect == Dialect::Frr10 {
            match self.family {
                Some(family) => w.put(&family),
                None => w.put(&0u8),
            };
            w.list(&ids).put(&self.filter).put(&self.action);
        } else {
            self.write_fixed(w.list(&ids));
        }
        w.name(&self.interface, name_len(w.dialect));
    }
}
