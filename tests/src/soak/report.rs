//! What a leg did, and what came of it.

use std::fmt;
use std::time::Duration;

use super::{Leg, Memory, Tally};
use crate::Finished;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub route_changes: u64,
    pub link_flaps: u64,
    pub holdfastd_kills: u64,
    pub rib_kills: u64,
    pub bgpd_kills: u64,
}

#[derive(Debug)]
pub struct Report {
    pub leg: Leg,
    pub elapsed: Duration,
    pub counts: Counts,
    pub packets: Tally,
    pub memory: Vec<Memory>,
    /// Of `holdfast check`.
    pub checks: Vec<Finished>,
}

impl Report {
    pub fn tables_are_equal(&self) -> bool {
        self.checks.iter().all(|check| check.status.success())
    }

    pub fn passed(&self) -> bool {
        self.tables_are_equal()
            && self.packets.misrouted == 0
            && self.memory.iter().all(Memory::is_flat)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (counts, packets, rib) = (self.counts, &self.packets, self.leg.rib());
        let verdict = if self.passed() { "passed" } else { "FAILED" };
        writeln!(f, "With {rib}, {} s: {verdict}", self.elapsed.as_secs())?;
        let (changes, flaps) = (counts.route_changes, counts.link_flaps);
        writeln!(f, "  events   {changes} route changes, {flaps} link flaps")?;
        let (ours, ribs) = (counts.holdfastd_kills, counts.rib_kills);
        write!(f, "  kills    {ours} of holdfastd, {ribs} of {rib}")?;
        if self.leg == Leg::Frr {
            write!(f, " with bgpd, {} of bgpd alone", counts.bgpd_kills)?;
        }
        let (sent, delivered, misrouted) = (packets.sent, packets.delivered, packets.misrouted);
        writeln!(
            f,
            "\n  packets  {sent} sent, {delivered} delivered, {misrouted} misrouted"
        )?;
        for example in &packets.examples {
            writeln!(f, "           {example}")?;
        }
        for memory in &self.memory {
            writeln!(f, "  memory   {memory}")?;
        }
        for check in &self.checks {
            for line in check.stdout.lines().chain(check.stderr.lines()) {
                writeln!(f, "  tables   {line}")?;
            }
        }
        Ok(())
    }
}
