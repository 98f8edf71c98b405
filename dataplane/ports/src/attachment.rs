//! The Linux interfaces that a port carries: itself, and its 802.1Q sub-interfaces.

use std::collections::BTreeMap;

use crate::PortError;

/// One interface on a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The VLAN id, or 0 for untagged frames.
    pub vlan: u16,
    pub mac: [u8; 6],
    /// The routing table whose local prefixes apply.
    pub domain: u32,
}

/// Linux's main routing table.
pub(crate) const MAIN_DOMAIN: u32 = 254;
/// The values of a tag's 12 bits. The last is reserved.
pub(crate) const VLAN_IDS: u16 = 4096;

/// A port's attachments, by VLAN id.
pub(crate) type Attachments = BTreeMap<u16, Attachment>;

pub(crate) fn by_vlan(port: &str, list: &[Attachment]) -> Result<Attachments, PortError> {
    let mut attachments = Attachments::new();
    for &attachment in list {
        let vlan = attachment.vlan;
        if vlan >= VLAN_IDS - 1 || attachments.insert(vlan, attachment).is_some() {
            let cause = format!("VLAN {vlan} is out of range or given twice");
            return Err(PortError::unusable(
                port,
                cause,
                "use each id up to 4094 once",
            ));
        }
    }
    Ok(attachments)
}
