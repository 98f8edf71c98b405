//! Applies [`Edits`] in place. Only headers move, into or out of the headroom.

use super::driver::Driver;
use crate::edits::{Splice, TAG_LEN, TAG_OFFSET};
use crate::{DISCARD, Edit, Edits, Egress};

/// Returns how many frames could not take their edit, and marks those to be discarded.
///
/// # Safety
/// The caller owns the buffers, and holds no reference to their frames.
#[inline(never)]
pub(super) unsafe fn apply<D: Driver>(
    driver: &D,
    edits: &Edits,
    buffers: &mut [D::Buffer],
    egress: &mut [Egress],
) -> usize {
    let mut refused = 0;
    let mut change = |index: u16, how: &dyn Fn(&mut D::Buffer) -> Option<()>| {
        let index = usize::from(index);
        if let Some(buffer) = buffers.get_mut(index)
            && egress[index] != DISCARD
            && how(buffer).is_none()
        {
            egress[index] = DISCARD;
            refused += 1;
        }
    };
    for edit in edits.as_slice() {
        // SAFETY: the caller's promise.
        change(edit.index, &|buffer| unsafe {
            reshape(driver, edit, buffer)
        });
    }
    for splice in edits.splices() {
        // SAFETY: the caller's promise.
        change(splice.index, &|buffer| unsafe {
            replace_front(driver, splice, buffer)
        });
    }
    refused
}

/// # Safety
/// As [`apply`].
unsafe fn replace_front<D: Driver>(
    driver: &D,
    splice: &Splice,
    buffer: &mut D::Buffer,
) -> Option<()> {
    // SAFETY: the buffer is ours, no slice outlives its statement, and the frame ends where the
    // part that is kept does.
    unsafe {
        let (front, kept) = (splice.front(), splice.kept(driver.frame(*buffer).len())?);
        let shift = i16::try_from(kept.start).ok()? - front.len() as i16;
        *buffer = driver.resize(*buffer, shift, front.len() + kept.len())?;
        driver.frame(*buffer)[..front.len()].copy_from_slice(front);
    }
    Some(())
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
