//! What the commands of policy routing, label switching and SRv6 have in common.

use super::srv6::{Level, check_locators};
use super::{Editor, Handled, pbr};
use crate::error::Parsed;
use crate::words::Words;

impl Editor<'_> {
    pub(super) fn steering(&mut self, mut words: Words) -> Handled {
        if words.take("pbr table") {
            self.pbr_tables(words)?;
        } else if words.take_from(4, "pbr-map") {
            self.pbr_map(words)?;
        } else if words.take("mpls lsp") {
            self.lsp(words)?;
        } else if words.take_from(3, "segment-routing") {
            self.srv6_block(Level::SegmentRouting, words)?;
        } else if words.take("srv6") {
            // Skipping pathd's part of the block leaves the block.
            self.srv6_block(Level::Srv6, words)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Drops the segments of routes that are gone, and checks the rest as a whole.
    pub(super) fn settle_steering(&mut self) -> Parsed {
        let (routing, steering) = (&self.config.routing, &mut self.config.steering);
        steering.segments.retain(|(vrf, route), _| {
            let vrf = routing.vrfs.get(vrf);
            vrf.is_some_and(|vrf| vrf.static_routes.contains(route))
        });
        pbr::check_rule_count(steering)?;
        check_locators(steering)
    }
}
