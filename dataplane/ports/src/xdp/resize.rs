//! Ports that come and go while the workers run.
//!
//! Linux fixes the size of the frame memory for each socket that is open, so a new port lives on
//! the chunks that start-up set aside, and on those of the ports that have left.

use super::preflight::check_vacant;
use super::{Slot, XdpPorts, sizing};
use crate::info::FRAME_OVERHEAD;
use crate::state::PortState;
use crate::sys::interface::Interface;
use crate::{PortError, PortId, PortInfo};

impl XdpPorts {
    /// Returns once every worker can send on the port. It takes at most one in `sharers` of the
    /// spare chunks.
    pub fn add(
        &mut self,
        id: PortId,
        name: &str,
        state: &PortState,
        sharers: usize,
    ) -> Result<PortInfo, PortError> {
        let interface = Interface::open(name)?;
        let mtu = sizing::checked_mtu(&interface)?;
        let limit = (self.common.umem.max_frame() - FRAME_OVERHEAD) as u32;
        if mtu > limit {
            return Err(PortError::Mtu {
                port: name.to_owned(),
                mtu,
                limit,
                remedy: "lower it, or restart to size the buffers anew",
            });
        }
        check_vacant(&interface)?;
        self.wait_for_workers(name)?;

        let sending = sizing::sending_budget(self.workers.len());
        let mut slot = Slot::new(id, &interface, state, &mut self.workers, &self.common)?;
        let full = slot.receive_budget;
        slot.receive_budget = full.min((self.spare_chunks / sharers).saturating_sub(sending));
        let (port, sets) = slot.attach(interface, &mut self.common)?;
        if slot.receive_budget < full {
            tracing::warn!(
                "port {name} has {} of its {full} receive buffers, until a restart",
                slot.receive_budget
            );
        }
        let info = slot.describe(&port, &self.common);
        slot.port = Some(port);
        self.spare_chunks -= slot.receive_budget + sending;
        self.slots.insert(id, slot);
        self.queue_updates.post(sets);
        self.wait_for_workers(name)
            .inspect_err(|_| self.remove(id))?;
        Ok(info)
    }

    pub fn remove(&mut self, id: PortId) {
        if let Err(error) = self.detach(id) {
            // The next `wait_for_workers` finishes the job, before the chunks are used again.
            tracing::debug!("{error}");
        }
        if let Some(slot) = self.slots.remove(&id) {
            self.spare_chunks += slot.receive_budget + sizing::sending_budget(self.workers.len());
        }
    }
}
