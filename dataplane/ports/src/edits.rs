//! Changes to the length of a frame, which the pipeline cannot make through a slice.

use std::mem::MaybeUninit;
use std::ops::Range;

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

/// An mbuf's headroom, which is the least of any kind of buffer.
const MOST_GROWTH: usize = 128;
const LONGEST_FRONT: usize = 184;

/// New headers in place of a frame's first bytes.
#[derive(Clone, Copy)]
pub(crate) struct Splice {
    pub index: u16,
    kept: [u16; 2],
    front_len: u16,
    front: [u8; LONGEST_FRONT],
}

impl Splice {
    pub fn front(&self) -> &[u8] {
        &self.front[..self.front_len.into()]
    }

    /// The part that stays of a frame of `len` bytes, unless the frame is too short for it.
    pub fn kept(&self, len: usize) -> Option<Range<usize>> {
        let [start, end] = self.kept.map(usize::from);
        (start <= end && end <= len).then_some(start..end)
    }
}

/// The edits of one burst.
pub struct Edits {
    count: usize,
    /// A bit for each frame that has an edit.
    edited: [u64; BURST / 64],
    edits: [MaybeUninit<Edit>; BURST],
    splice_count: usize,
    splices: [MaybeUninit<Splice>; BURST],
}

impl Default for Edits {
    #[inline]
    fn default() -> Self {
        Self {
            count: 0,
            edited: [0; _],
            edits: [const { MaybeUninit::uninit() }; _],
            splice_count: 0,
            splices: [const { MaybeUninit::uninit() }; _],
        }
    }
}

impl Edits {
    /// A second edit of a frame, or one of a frame that the burst does not have, is ignored.
    #[inline]
    pub fn push(&mut self, edit: Edit) {
        if self.claim(edit.index) {
            self.edits[self.count].write(edit);
            self.count += 1;
        }
    }

    #[inline]
    fn claim(&mut self, index: u16) -> bool {
        let bit = 1 << (index % 64);
        let word = self.edited.get_mut(usize::from(index / 64));
        word.is_some_and(|word| std::mem::replace(word, *word | bit) & bit == 0)
    }

    /// In place of an edit: the frame becomes the parts of `front`, and then what it has in `kept`.
    /// Returns whether that will be done, which it is not if the frame would grow by over 128 bytes.
    pub fn splice(&mut self, index: u16, front: &[&[u8]], kept: Range<usize>) -> bool {
        let length: usize = front.iter().map(|part| part.len()).sum();
        let (Ok(start), Ok(end)) = (u16::try_from(kept.start), u16::try_from(kept.end)) else {
            return false;
        };
        let fits = (ETHERNET_LEN..=LONGEST_FRONT.min(kept.start + MOST_GROWTH)).contains(&length);
        if !fits || !self.claim(index) {
            return false;
        }
        let splice = self.splices[self.splice_count].write(Splice {
            index,
            kept: [start, end],
            front_len: 0,
            front: [0; _],
        });
        for part in front {
            splice.front[splice.front_len.into()..][..part.len()].copy_from_slice(part);
            splice.front_len += part.len() as u16;
        }
        self.splice_count += 1;
        true
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.count + self.splice_count == 0
    }

    pub(crate) fn splices(&self) -> &[Splice] {
        // SAFETY: `splice` has written the first `splice_count` entries.
        unsafe { std::slice::from_raw_parts(self.splices.as_ptr().cast(), self.splice_count) }
    }

    /// The parts that a frame will consist of. `None` if it cannot take its edit.
    pub fn preview<'a>(&'a self, index: usize, frame: &'a [u8]) -> Option<[&'a [u8]; 3]> {
        if let Some(splice) = self
            .splices()
            .iter()
            .rfind(|it| usize::from(it.index) == index)
        {
            return Some([splice.front(), &frame[splice.kept(frame.len())?], &[]]);
        }
        let Some(edit) = self
            .as_slice()
            .iter()
            .rfind(|it| usize::from(it.index) == index)
        else {
            return Some([frame, &[], &[]]);
        };
        let rest = TAG_OFFSET + usize::from(edit.remove_tag) * TAG_LEN..edit.kept(frame.len())?;
        Some([
            &frame[..TAG_OFFSET],
            edit.add_tag.as_ref().map_or(&[], |tag| tag),
            &frame[rest],
        ])
    }

    #[inline]
    pub fn as_slice(&self) -> &[Edit] {
        // SAFETY: `push` has written the first `count` entries.
        unsafe { std::slice::from_raw_parts(self.edits.as_ptr().cast(), self.count) }
    }
}
