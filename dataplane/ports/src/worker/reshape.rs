//! Applies [`Edit`]s in place. Only the MAC addresses move, into or out of the headroom.

use super::driver::Driver;
use crate::edits::{TAG_LEN, TAG_OFFSET};
use crate::{DISCARD, Edit, Egress};

/// Returns how many frames could not take their edit, and marks those to be discarded.
///
/// # Safety
/// The caller owns the buffers, and holds no reference to their frames.
#[inline(never)]
pub(super) unsafe fn apply<D: Driver>(
    driver: &D,
    edits: &[Edit],
    buffers: &mut [D::Buffer],
    egress: &mut [Egress],
) -> usize {
    let mut refused = 0;
    for edit in edits {
        let index = usize::from(edit.index);
        if let Some(buffer) = buffers.get_mut(index)
            && egress[index] != DISCARD
            // SAFETY: the caller's promise.
            && unsafe { reshape(driver, edit, buffer) }.is_none()
        {
            egress[index] = DISCARD;
            refused += 1;
        }
    }
    refused
}

/// # Safety
/// As [`apply`].
unsafe fn reshape<D: Driver>(driver: &D, edit: &Edit, buffer: &mut D::Buffer) -> Option<()> {
    // SAFETY: the buffer is ours, each slice is last used before the next is taken, and the
    // frame never ends later than it did.
    unsafe {
        let frame = driver.frame(*buffer);
        let kept = edit.kept(frame.len())?;
        match (edit.remove_tag, edit.add_tag) {
            (true, None) => {
                frame.copy_within(..TAG_OFFSET, TAG_LEN);
                *buffer = driver.resize(*buffer, TAG_LEN as i16, kept - TAG_LEN)?;
            }
            (false, Some(_)) => {
                *buffer = driver.resize(*buffer, -(TAG_LEN as i16), kept + TAG_LEN)?;
                driver
                    .frame(*buffer)
                    .copy_within(TAG_LEN..TAG_LEN + TAG_OFFSET, 0);
            }
            _ => *buffer = driver.resize(*buffer, 0, kept)?,
        }
        if let Some(tag) = edit.add_tag {
            driver.frame(*buffer)[TAG_OFFSET..][..TAG_LEN].copy_from_slice(&tag);
        }
    }
    Some(())
}
