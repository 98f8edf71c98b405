//! The top level.

use std::net::SocketAddr;
use std::time::Duration;

use holdfast_fpm::{DEFAULT_PORT, Family};
use holdfast_rib_core::{DEFAULT_VRF, RpfMode};
use strum::VariantArray;

use super::srv6::Level;
use super::{Editor, Handled, family_of, unsupported};
use crate::Profile;
use crate::error::Parsed;
use crate::words::Words;

const COMMANDS: &[&str] = &[
    "ip",
    "ipv6",
    "interface",
    "vrf",
    "route-map",
    "router-id",
    "nexthop-group",
    "zebra",
    "fpm",
    "frr",
    "hostname",
];

pub(super) const IP_COMMANDS: &[&str] = &[
    "route",
    "mroute",
    "protocol",
    "nht",
    "router-id",
    "prefix-list",
    "forwarding",
    "multicast",
];

impl Editor<'_> {
    pub(super) fn global(&mut self, words: Words) -> Parsed {
        // Nearly every line of a large file is one of these, so they skip the searches.
        let mut route = words;
        if let Some(ip @ ("ip" | "ipv6")) = route.next()
            && route.take("route")
        {
            return self.static_route(DEFAULT_VRF, family_of(ip), false, route);
        }
        if self.agentx(words)?
            || self.pbr_mpls_or_srv6(words)?
            || self.unsupported(unsupported::GLOBAL, words)?
            || self.in_vrf(DEFAULT_VRF, words)?
            || self.global_only(words)?
        {
            return Ok(());
        }
        Err("unknown command, or one outside its block".into())
    }

    fn pbr_mpls_or_srv6(&mut self, mut words: Words) -> Handled {
        if words.take("pbr table") {
            self.pbr_tables(words)?;
        } else if words.take_from(4, "pbr-map") {
            self.pbr_map(words)?;
        } else if words.take("mpls lsp") {
            self.lsp(words)?;
        } else if words.take_from(3, "segment-routing") {
            self.srv6_block(Level::SegmentRouting, words)?;
        } else if words.take("srv6") {
            // `segment-routing` was left when pathd's part of it was skipped.
            self.srv6_block(Level::Srv6, words)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn agentx(&mut self, mut words: Words) -> Handled {
        if !words.take("agentx") {
            return Ok(false);
        }
        self.config.agentx = !self.no;
        words.end().map(|()| true)
    }

    fn global_only(&mut self, mut words: Words) -> Handled {
        match words.option(COMMANDS)? {
            Some(ip @ ("ip" | "ipv6")) => return self.global_ip(family_of(ip), words),
            Some("interface") => self.interface(words)?,
            Some("vrf") => self.vrf(words)?,
            Some("route-map") => self.route_map(words)?,
            Some("nexthop-group") => self.group(words)?,
            Some("fpm") => self.fpm(words)?,
            Some("frr") => self.profile(words)?,
            Some("hostname") => {
                let name = self.setting(words, |words| words.name("a name"))?;
                self.config.hostname = name.map(Into::into);
            }
            Some("zebra") => {
                words.expect("nexthop-group")?;
                words.expect("keep")?;
                let seconds = self.setting(words, |words| words.number("seconds", 1..=3600))?;
                self.config.routing.nexthop_group_keep = seconds.map(Duration::from_secs);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn global_ip(&mut self, family: Family, mut words: Words) -> Handled {
        match (words.option(IP_COMMANDS)?, family) {
            (Some("prefix-list"), _) => self.prefix_list(family, words)?,
            (Some("forwarding"), _) => {
                words.end()?;
                match family {
                    Family::Ipv4 => self.config.ipv4_forwarding = Some(!self.no),
                    Family::Ipv6 => self.config.ipv6_forwarding = Some(!self.no),
                }
            }
            (Some("multicast"), Family::Ipv4) => {
                words.expect("rpf-lookup-mode")?;
                let mode = |words: &mut Words| words.choice(RpfMode::VARIANTS, Into::into);
                self.config.routing.rpf_mode = self.setting(words, mode)?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn profile(&mut self, mut words: Words) -> Parsed {
        words.expect("defaults")?;
        let profile = self.setting(words, |words| words.choice(Profile::VARIANTS, Into::into))?;
        let profile = profile.unwrap_or_default();
        if std::mem::replace(&mut self.config.profile, profile) == profile {
            return Ok(());
        }
        for (name, vrf) in &mut self.config.routing.vrfs {
            for family in [Family::Ipv4, Family::Ipv6] {
                if self.explicit_nht.contains(&(name.clone(), family)) {
                    continue;
                }
                match profile.resolves_via_default() {
                    true => vrf.resolve_via_default.insert(family),
                    false => vrf.resolve_via_default.remove(&family),
                };
            }
        }
        Ok(())
    }

    fn fpm(&mut self, mut words: Words) -> Parsed {
        let commands = [
            "address",
            "connection",
            "use-next-hop-groups",
            "use-route-replace",
        ];
        match words.keyword(&commands)? {
            "use-next-hop-groups" => self.config.fpm.use_next_hop_groups = !self.no,
            "use-route-replace" => self.config.fpm.use_route_replace = !self.no,
            command => {
                if command == "connection" {
                    words.take("ip");
                }
                self.fpm_peer(words)?;
                self.config.fpm.is_off = self.config.fpm.peers.is_empty();
                return Ok(());
            }
        }
        words.end()
    }

    fn fpm_peer(&mut self, mut words: Words) -> Parsed {
        let peers = &mut self.config.fpm.peers;
        if self.no && words.peek().is_none() {
            peers.clear();
            return Ok(());
        }
        let address = words.any_address()?;
        let port = words.after(1, "port", |words| words.number("a port", 1..=u16::MAX))?;
        words.end()?;
        if !self.no {
            peers.insert(SocketAddr::new(address, port.unwrap_or(DEFAULT_PORT)));
            return Ok(());
        }
        let before = peers.len();
        peers.retain(|peer| peer.ip() != address || port.is_some_and(|port| port != peer.port()));
        let found = peers.len() < before;
        self.removed(found, "FPM peer")
    }
}
