//! Which chunks a socket holds. Linux does not give them back when the socket is closed.

use std::sync::Arc;

use super::umem::Umem;

/// A bit for each chunk that was put in a ring and has not come back: from the fill ring by the
/// receive ring, or from the transmit ring by the completion ring.
pub(super) struct KernelChunks {
    lent: Box<[u64]>,
    chunk_shift: u32,
    umem: Arc<Umem>,
}

impl KernelChunks {
    pub fn new(umem: &Arc<Umem>) -> Self {
        Self {
            lent: vec![0; (umem.memory.len() / umem.chunk_size).div_ceil(64)].into(),
            chunk_shift: umem.chunk_size.ilog2(),
            umem: umem.clone(),
        }
    }

    /// Notes that the chunk that `offset` is in goes to Linux, or has come back.
    #[inline]
    pub fn toggle(&mut self, offset: u64) {
        let chunk = (offset >> self.chunk_shift) as usize;
        self.lent[chunk / 64] ^= 1 << (chunk % 64);
    }
}

impl Drop for KernelChunks {
    fn drop(&mut self) {
        let chunks = 0..self.lent.len() * 64;
        let lent = chunks.filter(|chunk| self.lent[chunk / 64] >> (chunk % 64) & 1 != 0);
        let offsets = lent.map(|chunk| (chunk as u64) << self.chunk_shift);
        self.umem.abandoned.lock().extend(offsets);
    }
}
