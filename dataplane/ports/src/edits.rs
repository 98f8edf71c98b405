//! Changes to the length of a frame, which the pipeline cannot make through a slice.

use std::mem::MaybeUninit;

use crate::BURST;

/// Where a VLAN tag goes: after both MAC addresses.
pub(crate) const TAG_OFFSET: usize = 12;
pub(crate) const TAG_LEN: usize = 4;
const ETHERNET_LEN: usize = 14;

/// How to reshape one frame before it is sent: cut it, remove its tag, then add one.
///
/// A frame that would be left with no whole Ethernet header is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edit {
    /// The frame's position in the burst.
    pub index: u16,
    /// Removes the 4 bytes at offset 12.
    pub remove_tag: bool,
    /// Inserts these bytes at offset 12.
    pub add_tag: Option<[u8; 4]>,
    /// How much to keep of the frame as it was received. More than it has keeps it all.
    pub length: u16,
}

impl Edit {
    /// How many bytes the cut leaves of a frame of `len`, unless they are too few.
    pub(crate) fn kept(&self, len: usize) -> Option<usize> {
        let kept = len.min(self.length.into());
        (kept >= ETHERNET_LEN + usize::from(self.remove_tag) * TAG_LEN).then_some(kept)
    }
}

/// The edits of one burst.
pub struct Edits {
    count: usize,
    /// A bit for each frame that has an edit.
    edited: [u64; BURST / 64],
    edits: [MaybeUninit<Edit>; BURST],
}

impl Default for Edits {
    #[inline]
    fn default() -> Self {
        Self {
            count: 0,
            edited: [0; _],
            edits: [const { MaybeUninit::uninit() }; _],
        }
    }
}

impl Edits {
    /// A second edit of a frame, or one of a frame that the burst does not have, is ignored.
    #[inline]
    pub fn push(&mut self, edit: Edit) {
        let bit = 1 << (edit.index % 64);
        if let Some(word) = self.edited.get_mut(usize::from(edit.index / 64))
            && *word & bit == 0
        {
            *word |= bit;
            self.edits[self.count].write(edit);
            self.count += 1;
        }
    }

    #[inline]
    pub fn as_slice(&self) -> &[Edit] {
        // SAFETY: `push` has written the first `count` entries.
        unsafe { std::slice::from_raw_parts(self.edits.as_ptr().cast(), self.count) }
    }
}
