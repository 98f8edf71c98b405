//! What waits to be written to a client.

use holdfast_zapi::{Codec, Event, VrfId};

/// Routes, notices and next-hop updates are encoded only below this, and coalesce meanwhile.
const REFILL_BELOW: usize = 64 << 10;
/// Beyond this a client's requests wait, so that it cannot pile up replies.
const PAUSE_ABOVE: usize = 1 << 20;
/// Other events cannot coalesce, so a client this far behind is dropped.
pub const LIMIT: usize = 16 << 20;

#[derive(Default)]
pub struct Outbox {
    /// `None` until the dialect is known.
    pub codec: Option<Codec>,
    pub bytes: Vec<u8>,
    pub sent: u64,
    pub cut_paths: u64,
    pub overflowed: bool,
}

impl Outbox {
    /// Leaves out an event that the dialect cannot express.
    pub fn send(&mut self, vrf: VrfId, event: &Event) {
        self.overflowed |= self.bytes.len() > LIMIT;
        if let Some(codec) = self.codec.filter(|_| !self.overflowed)
            && let Ok(cut) = codec.encode_event(vrf, event, &mut self.bytes)
        {
            self.sent += 1;
            self.cut_paths += cut as u64;
        }
    }

    pub fn has_room(&self) -> bool {
        self.bytes.len() < REFILL_BELOW
    }

    pub fn is_congested(&self) -> bool {
        self.bytes.len() > PAUSE_ABOVE
    }
}
