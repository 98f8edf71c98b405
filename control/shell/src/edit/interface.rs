//! `interface` blocks.

use holdfast_fpm::Family;
use holdfast_rib_core::DEFAULT_VRF;

use super::{Editor, Handled, Mode, family_of, unsupported};
use crate::error::Parsed;
use crate::words::Words;
use crate::{Address, InterfaceConfig};

impl Editor<'_> {
    pub(super) fn interface(&mut self, mut words: Words) -> Parsed {
        let name = words.interface()?;
        let vrf = words.after(2, "vrf", |words| words.name("a VRF's name"))?;
        let vrfs = &mut self.config.routing.interface_vrfs;
        if self.no && words.peek().is_none() {
            vrfs.remove(name);
            self.config.routing.pbr.policies.remove(name);
            let found = self.config.interfaces.remove(name).is_some();
            return self.removed(found, "interface in the configuration");
        }
        match vrf {
            Some(DEFAULT_VRF) => vrfs.remove(name),
            Some(vrf) => vrfs.insert(name.into(), vrf.into()),
            None => None,
        };
        self.interface_mut(name);
        self.enter(Mode::Interface(name.into()), words)
    }

    pub(super) fn in_interface(&mut self, name: &str, mut words: Words) -> Handled {
        // With more words, `mpls` may be a top-level command.
        if words.peek() == Some("mpls") && !words.has_two() {
            words = Words::new("mpls enable");
        }
        if words.take_from(5, "pbr-policy") {
            self.interface_mut(name);
            return self.pbr_policy(name, words).map(|()| true);
        }
        if self.unsupported(unsupported::INTERFACE, words)? {
            if words.take("link-params") && !self.no {
                self.mode = Mode::LinkParams(name.into());
            }
            return Ok(true);
        }
        if words.take_from(3, "description") {
            self.interface_mut(name).description = self.description(words)?;
        } else if words.take_from(2, "shutdown") {
            words.end()?;
            self.interface_mut(name).shutdown = Some(!self.no);
        } else if words.take_from(6, "link-detect") {
            words.end()?;
            if self.no {
                return Err("not supported: a link without carrier always loses its routes".into());
            }
        } else if let Some(ip @ ("ip" | "ipv6")) = words.next() {
            if !words.take_from(1, "address") {
                // PIM's `ip mroute` starts with an interface, and the RIB's with a prefix.
                let pim = words.take("mroute") && words.interface().is_ok();
                return Ok(pim && self.file.is_some());
            }
            self.address(name, family_of(ip), words)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    pub(super) fn in_link_params(&mut self, name: &str, words: Words) -> Handled {
        if unsupported::find(unsupported::LINK_PARAMS, words).is_some() {
            return Ok(true);
        }
        self.mode = Mode::Interface(name.into());
        self.in_interface(name, words)
    }

    fn address(&mut self, name: &str, family: Family, words: Words) -> Parsed {
        let address = read_address(family, words)?;
        let no = self.no;
        let addresses = &mut self.interface_mut(name).addresses;
        let before = addresses.len();
        addresses.retain(|it| (it.local, it.peer) != (address.local, address.peer));
        if no {
            let found = addresses.len() < before;
            return self.removed(found, "address in the configuration");
        }
        addresses.insert(address);
        Ok(())
    }

    fn interface_mut(&mut self, name: &str) -> &mut InterfaceConfig {
        self.config.interfaces.entry(name.into()).or_default()
    }
}

fn read_address(family: Family, mut words: Words) -> Parsed<Address> {
    let mut ahead = words;
    ahead.next();
    let (local, peer) = if family == Family::Ipv4 && ahead.take_from(1, "peer") {
        let local = words.address(family)?;
        words = ahead;
        (local.into(), Some(words.prefix(family)?))
    } else {
        (words.prefix(family)?, None)
    };
    let label = match family == Family::Ipv4 && words.take_from(1, "label") {
        true => Some(words.name("a label")?.into()),
        false => None,
    };
    words.end()?;
    let address = Address { local, peer, label };
    if address.ip().is_unspecified() || address.ip().is_multicast() {
        return Err("an interface cannot have that address".into());
    }
    Ok(address)
}
