//! Adding and removing `xdp` ports while the others forward.

use parking_lot::Mutex;

use super::{HIDDEN_TAGS, Live, Ports};
use crate::attachment::Attachments;
use crate::state::PortState;
use crate::{PortError, PortId, PortKind};

impl Ports {
    /// Opens an `xdp` port on each interface, or on none of them. The workers must be polling.
    ///
    /// A new port can send at once, but leaves what it receives to Linux until it is given
    /// [attachments](Self::set_attachments).
    pub fn add(&mut self, names: &[&str]) -> Result<Vec<PortId>, PortError> {
        let mut added = Vec::new();
        for name in names {
            match self.add_one(name, names.len() - added.len()) {
                Ok(port) => added.push(port),
                Err(error) => {
                    added.into_iter().try_for_each(|port| self.remove(port))?;
                    return Err(error);
                }
            }
        }
        Ok(added)
    }

    /// Gives an `xdp` port's interface back to Linux. A later port may get its number.
    pub fn remove(&mut self, port: PortId) -> Result<(), PortError> {
        let info = self.info_of(port);
        let (PortKind::Xdp, Some(xdp)) = (info.kind, &self.xdp) else {
            let cause = "a dpdk port cannot be removed while the workers run";
            return Err(PortError::unusable(&info.name, cause, "restart"));
        };
        xdp.lock().remove(port);
        self.info.retain(|info| info.id != port);
        Ok(())
    }

    fn add_one(&mut self, name: &str, sharers: usize) -> Result<PortId, PortError> {
        if self.info.iter().any(|info| info.name == name) {
            return Err(PortError::Duplicate(name.to_owned()));
        }
        let Some(xdp) = &self.xdp else {
            let cause = "there was no xdp port at start-up";
            return Err(PortError::unusable(
                name,
                cause,
                "restart to open the first",
            ));
        };
        if self.info.len() == self.capacity {
            let cause = format!("start-up set buffers aside for {} ports", self.capacity);
            let remedy = "remove one first, or restart, perhaps with more spare-ports";
            return Err(PortError::unusable(name, cause, remedy));
        }
        let numbered = self.info.iter().zip(0..);
        let number = numbered.take_while(|(info, at)| info.id.0 == *at).count();
        let (id, state) = (PortId(number as u16), PortState::new(self.workers));
        let info = xdp.lock().add(id, name, &state, sharers)?;
        if info.hides_offloaded_tags {
            tracing::info!(port = name, "{HIDDEN_TAGS}");
        }
        let live = Mutex::new(Live {
            ifindex: Some(info.ifindex),
            attachments: Attachments::new(),
        });
        if number < self.states.len() {
            (self.states[number], self.live[number]) = (state, live);
        } else {
            self.states.push(state);
            self.live.push(live);
        }
        self.info.insert(number, info);
        Ok(id)
    }
}
