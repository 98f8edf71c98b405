//! Finding the end of another daemon's section without knowing its commands.

use super::{Editor, Mode};
use crate::words::Words;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Section {
    /// LDP has an `interface` command in its address families.
    is_ldp: bool,
    has_router_id: bool,
    /// pathd's part of `segment-routing`, which ours may follow.
    is_traffic_eng: bool,
    in_address_family: bool,
    /// An `exit` may close an inner block only.
    has_inner_blocks: bool,
}

const INNER_BLOCKS: &str = "address-family peer profile key srv6 traffic-eng vni bmp vnc member \
                            flex-algo segment-routing vrf-policy";
/// People put these at the margin of a section that they otherwise indent.
const COMMON_COMMANDS: &str = "address-family exit-address-family exit-vni neighbor network \
                               redistribute area passive-interface maximum-paths timers bgp ospf";

impl Section {
    pub(super) fn new(header: Words) -> Self {
        let is = |phrase| { header }.take(phrase);
        Self {
            is_ldp: is("mpls ldp"),
            has_router_id: is("mpls ldp") || is("router ospf") || is("router ospf6"),
            is_traffic_eng: is("traffic-eng"),
            has_inner_blocks: is("traffic-eng"),
            ..Self::default()
        }
    }

    /// Whether the line can only be a top-level command.
    fn is_ended_by(&self, mut words: Words) -> bool {
        if words.take_from(3, "interface") {
            words.next();
            return !(self.is_ldp && self.in_address_family || words.take("area"));
        }
        match words.next() {
            Some("route-map") => words.next().is_some() && permits_or_denies(words),
            Some("router-id") => !self.has_router_id,
            Some("hostname") => !words.take("dynamic"),
            Some("segment-routing") => words.peek().is_none(),
            Some("srv6") => self.is_traffic_eng,
            Some("mpls") => words.take("ldp") || words.take("lsp"),
            Some("ip" | "ipv6" | "vrf" | "nexthop-group" | "fpm" | "zebra" | "frr") => true,
            Some("router" | "pseudowire" | "agentx" | "pbr" | "pbr-map" | "end") => true,
            _ => false,
        }
    }
}

fn permits_or_denies(mut words: Words) -> bool {
    words.take_from(1, "permit") || words.take_from(1, "deny")
}

impl Editor<'_> {
    /// Skips a line of the section, or else leaves the section.
    pub(super) fn in_foreign_section(&mut self, words: Words) -> bool {
        let (dedented, at_margin) = (self.is_dedented(), self.indent <= self.block_indent);
        let Mode::Foreign(section) = &mut self.mode else {
            return false;
        };
        let first = words.peek().unwrap_or_default();
        let among = |list: &str| list.split(' ').any(|word| word == first);
        let closes = first == "exit" && at_margin && !section.has_inner_blocks;
        if closes || section.is_ended_by(words) || dedented && !among(COMMON_COMMANDS) {
            self.mode = Mode::Top;
            return false;
        }
        section.has_inner_blocks |= among(INNER_BLOCKS);
        match first {
            "address-family" => section.in_address_family = true,
            "exit-address-family" => section.in_address_family = false,
            _ => {}
        }
        true
    }
}
