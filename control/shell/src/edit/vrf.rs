//! `vrf` blocks, and the commands that apply to the default VRF outside of one.

use std::net::IpAddr;

use holdfast_fpm::{Family, TableId};
use holdfast_rib_core::{DEFAULT_VRF, Source};

use super::global::IP_COMMANDS;
use super::{Editor, Handled, Mode, family_of, unsupported};
use crate::error::Parsed;
use crate::words::Words;

/// Linux's `default`, `main` and `local`.
const RESERVED_TABLES: [u32; 3] = [253, 254, 255];

impl Editor<'_> {
    pub(super) fn vrf(&mut self, mut words: Words) -> Parsed {
        let name = words.name("a VRF's name")?;
        if !self.no || words.peek().is_some() {
            self.config.vrf_mut(name);
            return self.enter(Mode::Vrf(name.into()), words);
        }
        if name == DEFAULT_VRF {
            return Err("the default VRF cannot be removed".into());
        }
        let found = self.config.routing.vrfs.remove(name).is_some();
        self.removed(found, "VRF")
    }

    pub(super) fn in_vrf_block(&mut self, vrf: &str, words: Words) -> Handled {
        let mut rest = words;
        if rest.take_from(2, "table") {
            return self.vrf_table(vrf, rest).map(|()| true);
        }
        if words.peek() == Some("rpki") {
            return self.unsupported(unsupported::GLOBAL, words);
        }
        let handled = self.in_vrf(vrf, words)?;
        if handled && self.is_dedented() {
            self.block_is_indented = false;
            self.warn(format!(
                "this line is in vrf {vrf}, as in FRR, since no `exit-vrf` comes before it"
            ));
        }
        Ok(handled)
    }

    pub(super) fn in_vrf(&mut self, vrf: &str, mut words: Words) -> Handled {
        if self.unsupported(unsupported::VRF, words)? {
            return Ok(true);
        }
        if words.take_from("router-".len(), "router-id") {
            return self.router_id(vrf, Family::Ipv4, words).map(|()| true);
        }
        let family = match words.next() {
            Some(ip @ ("ip" | "ipv6")) => family_of(ip),
            Some("ipv") => Family::Ipv6,
            _ => return Ok(false),
        };
        // `ip ro` could be `ip router-id`, but nobody means that.
        let command = match words.take_from(2, "route") {
            true => Some("route"),
            false => words.option(IP_COMMANDS)?,
        };
        match command {
            Some("route") => self.static_route(vrf, family, false, words)?,
            Some("mroute") => self.static_route(vrf, family, true, words)?,
            Some("protocol") => self.protocol_map(vrf, family, words)?,
            Some("nht") => self.nht(vrf, family, words)?,
            Some("router-id") => self.router_id(vrf, family, words)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn vrf_table(&mut self, vrf: &str, words: Words) -> Parsed {
        let table = self.setting(words, |words| words.number("a table", 1..=u32::MAX))?;
        if vrf == DEFAULT_VRF {
            return Err("the default VRF has the main table".into());
        }
        if table.is_some_and(|table| RESERVED_TABLES.contains(&table)) {
            return Err("Linux reserves tables 253 to 255".into());
        }
        let table = table.map(TableId);
        let mut others = self.config.routing.vrfs.iter().filter(|it| it.0 != vrf);
        if let Some((owner, _)) = others.find(|it| table.is_some() && it.1.table == table) {
            return Err(format!("vrf {owner} has that table").into());
        }
        self.config.vrf_mut(vrf).table = table;
        Ok(())
    }

    fn protocol_map(&mut self, vrf: &str, family: Family, mut words: Words) -> Parsed {
        let source = match words.take_from(1, "any") {
            true => None,
            false => Some(words.choice(Source::ALL, Source::name)?),
        };
        let name = self.setting(words, |words| {
            words.expect("route-map")?;
            words.name("a route map's name")
        })?;
        let maps = &mut self.config.vrf_mut(vrf).protocol_maps;
        match name {
            Some(name) => maps.insert((family, source), name.into()),
            None => maps.remove(&(family, source)),
        };
        Ok(())
    }

    fn nht(&mut self, vrf: &str, family: Family, mut words: Words) -> Parsed {
        let mut ahead = words;
        if ahead.next().is_some() && ahead.take("route-map") {
            return match self.no {
                true => Ok(()),
                false => Err("a route map on next-hop tracking is not supported".into()),
            };
        }
        words.expect("resolve-via-default")?;
        words.end()?;
        self.explicit_nht.insert((vrf.into(), family));
        let families = &mut self.config.vrf_mut(vrf).resolve_via_default;
        match self.no {
            true => families.remove(&family),
            false => families.insert(family),
        };
        Ok(())
    }

    fn router_id(&mut self, vrf: &str, family: Family, words: Words) -> Parsed {
        let mut vrf = vrf;
        let address = self.setting(words, |words| {
            let address = words.address(family)?;
            if words.take_from(1, "vrf") {
                vrf = words.name("a VRF's name")?;
            }
            Ok(address)
        })?;
        let vrf = self.config.vrf_mut(vrf);
        match (address, family) {
            (Some(IpAddr::V4(address)), _) => vrf.router_id = Some(address),
            (Some(IpAddr::V6(address)), _) => vrf.ipv6_router_id = Some(address),
            (None, Family::Ipv4) => vrf.router_id = None,
            (None, Family::Ipv6) => vrf.ipv6_router_id = None,
        }
        Ok(())
    }
}
