//! What the commands of policy routing, label switching and SRv6 have in common.

use super::srv6::{Level, check_locators};
use super::{Editor, Handled, pbr};
use crate::error::Parsed;
use crate::words::Words;

impl Editor<'_> {
    /// Whether the caller takes the commands of [`Services`](crate::Services).
    pub(super) fn serves(&self) -> bool {
        self.callers_services.is_some()
    }

    pub(super) fn steering(&mut self, mut words: Words) -> Handled {
        if !self.serves() {
            return Ok(false);
        } else if words.take("pbr table") {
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
        let (config, steering) = (&self.config, &mut self.services.steering);
        steering.segments.retain(|(vrf, route), _| {
            let vrf = config.routing.vrfs.get(vrf);
            vrf.is_some_and(|vrf| vrf.static_routes.contains(route))
        });
        pbr::check_rule_count(steering)?;
        check_locators(steering)
    }
}
