//! `mpls lsp`.

use std::net::IpAddr;

use holdfast_fpm::Label;

use super::Editor;
use crate::error::Parsed;
use crate::words::Words;

const UNRESERVED: std::ops::RangeInclusive<u32> = 16..=(1 << 20) - 1;

impl Editor<'_> {
    pub(super) fn lsp(&mut self, mut words: Words) -> Parsed {
        let label = Label(words.number("a label", UNRESERVED)?);
        if self.no && words.peek().is_none() {
            let found = self.config.routing.lsps.remove(&label).is_some();
            return self.removed(found, "LSP");
        }
        let gateway = words.any_address()?;
        let is_link_local = matches!(gateway, IpAddr::V6(it) if it.is_unicast_link_local());
        if is_link_local || gateway.is_multicast() || gateway.is_unspecified() {
            return Err("the gateway must be a unicast address, and not link-local".into());
        }
        let out = self.setting(words, |words| {
            Ok(match words.option(&["explicit-null", "implicit-null"])? {
                Some("implicit-null") => Label::IMPLICIT_NULL,
                Some(_) if gateway.is_ipv4() => Label::IPV4_NULL,
                Some(_) => Label::IPV6_NULL,
                None => Label(words.number("a null or a label", UNRESERVED)?),
            })
        })?;
        let lsps = &mut self.config.routing.lsps;
        let hops = lsps.entry(label).or_default();
        let found = match out {
            Some(out) => {
                hops.insert(gateway, out);
                true
            }
            None => hops.remove(&gateway).is_some(),
        };
        if hops.is_empty() {
            lsps.remove(&label);
        }
        self.removed(found, "LSP")
    }
}
