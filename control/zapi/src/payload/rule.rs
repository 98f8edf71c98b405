//! Policy rules. FRR 8.4 sends every field, with zero for "any"; 10.3 flags the fields it sends.

use std::net::IpAddr;

use holdfast_fpm::{Family, TableId};
use ipnet::IpNet;

use crate::{
    Cause, Dialect,
    payload::interface::name_len,
    wire::{Reader, Wire, Writer, bits, family, family_of, unpack, unspecified},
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

/// FRR 8.4 lacks the VLAN fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RuleFilter {
    pub ip_protocol: Option<u8>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    /// The code point, from 0 to 63.
    pub dscp: Option<u8>,
    pub ecn: Option<u8>,
    pub vlan_priority: Option<u8>,
    pub vlan_id: Option<u16>,
    pub vlan_flags: Option<u16>,
    pub mark: Option<u32>,
}

/// A table to look in, and fields to rewrite. FRR 8.4 has the table, queue and VLAN fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RuleAction {
    pub table: Option<TableId>,
    pub queue: Option<u32>,
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
    pub dscp: Option<u8>,
    pub ecn: Option<u8>,
    pub vlan_priority: Option<u8>,
    pub vlan_id: Option<u16>,
    pub strip_vlan: bool,
    pub drop: bool,
}

fn nonzero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

fn read_prefix(r: &mut Reader<'_>) -> Result<IpNet, Cause> {
    let family = r.get()?;
    r.prefix(family)
}

impl Rule {
    fn read_fixed(&mut self, r: &mut Reader<'_>) -> Result<(), Cause> {
        let Self { filter, action, .. } = self;
        let specific = |prefix: IpNet| (prefix.prefix_len() > 0).then_some(prefix);
        filter.ip_protocol = nonzero(r.get()?);
        let source = read_prefix(r)?;
        self.family = Some(family_of(&source));
        filter.source = specific(source);
        filter.source_port = nonzero(r.get()?);
        filter.destination = specific(read_prefix(r)?);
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
            let prefix = prefix.unwrap_or(any);
            w.put(&family_of(&prefix))
                .prefix(&prefix)
                .put(&port.unwrap_or(0));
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
        let mut rule = Self {
            family: r
                .get_if::<u8>(newer)?
                .and_then(nonzero)
                .map(|number| family(number.into()))
                .transpose()?,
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
        let (ids, width) = (
            [self.sequence, self.priority, self.unique],
            name_len(w.dialect),
        );
        if w.dialect == Dialect::Frr10 {
            match self.family {
                Some(family) => w.put(&family),
                None => w.put(&0u8),
            };
            w.list(&ids).put(&self.filter).put(&self.action);
        } else {
            self.write_fixed(w.list(&ids));
        }
        w.name(&self.interface, width);
    }
}

impl Wire for RuleFilter {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        // The two flags for port ranges announce no field.
        let [
            source,
            destination,
            source_port,
            destination_port,
            mark,
            ip_protocol,
            _,
            _,
            dscp,
            ecn,
            vlan_priority,
            vlan_flags,
            vlan_id,
        ] = unpack("set of rule matches", r.get::<u32>()?)?;
        Ok(Self {
            ip_protocol: r.get_if(ip_protocol)?,
            source: source.then(|| read_prefix(r)).transpose()?,
            destination: destination.then(|| read_prefix(r)).transpose()?,
            source_port: r.get_if(source_port)?,
            destination_port: r.get_if(destination_port)?,
            dscp: r.get_if::<u8>(dscp)?.map(|field| field >> 2),
            ecn: r.get_if(ecn)?,
            vlan_priority: r.get_if(vlan_priority)?,
            vlan_id: r.get_if(vlan_id)?,
            vlan_flags: r.get_if(vlan_flags)?,
            mark: r.get_if(mark)?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&bits([
            self.source.is_some(),
            self.destination.is_some(),
            self.source_port.is_some(),
            self.destination_port.is_some(),
            self.mark.is_some(),
            self.ip_protocol.is_some(),
            false,
            false,
            self.dscp.is_some(),
            self.ecn.is_some(),
            self.vlan_priority.is_some(),
            self.vlan_flags.is_some(),
            self.vlan_id.is_some(),
        ]));
        w.put_some(&self.ip_protocol);
        for prefix in self.source.iter().chain(&self.destination) {
            w.put(&family_of(prefix)).prefix(prefix);
        }
        w.put_some(&self.source_port)
            .put_some(&self.destination_port);
        w.put_some(&self.dscp.map(|dscp| dscp << 2))
            .put_some(&self.ecn);
        w.put_some(&self.vlan_priority)
            .put_some(&self.vlan_id)
            .put_some(&self.vlan_flags);
        w.put_some(&self.mark);
    }
}

impl Wire for RuleAction {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let [
            table,
            queue,
            vlan_priority,
            vlan_id,
            strip_vlan,
            source,
            destination,
            source_port,
            destination_port,
            dscp,
            ecn,
            drop,
        ] = unpack("set of rule actions", r.get::<u32>()?)?;
        Ok(Self {
            table: r.get_if(table)?,
            queue: r.get_if(queue)?,
            source: r.get_if(source)?,
            destination: r.get_if(destination)?,
            source_port: r.get_if(source_port)?,
            destination_port: r.get_if(destination_port)?,
            dscp: r.get_if::<u8>(dscp)?.map(|field| field >> 2),
            ecn: r.get_if(ecn)?,
            vlan_priority: r.get_if(vlan_priority)?,
            vlan_id: r.get_if(vlan_id)?,
            strip_vlan,
            drop,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.put(&bits([
            self.table.is_some(),
            self.queue.is_some(),
            self.vlan_priority.is_some(),
            self.vlan_id.is_some(),
            self.strip_vlan,
            self.source.is_some(),
            self.destination.is_some(),
            self.source_port.is_some(),
            self.destination_port.is_some(),
            self.dscp.is_some(),
            self.ecn.is_some(),
            self.drop,
        ]));
        w.put_some(&self.table).put_some(&self.queue);
        w.put_some(&self.source).put_some(&self.destination);
        w.put_some(&self.source_port)
            .put_some(&self.destination_port);
        w.put_some(&self.dscp.map(|dscp| dscp << 2))
            .put_some(&self.ecn);
        w.put_some(&self.vlan_priority).put_some(&self.vlan_id);
    }
}
