//! Where the pipeline puts the packets that it punts, and its edits to those that it forwards.

use std::ops::Range;

use holdfast_fib::Time;
use holdfast_forward::{Exits, Punt, Reshape, Wrapping};
use holdfast_ports::{Edit, Edits};

use crate::slow_path::{Filled, Punts};

// The pipeline writes the ports' codes directly.
const _: () = assert!(holdfast_forward::TO_KERNEL == holdfast_ports::TO_KERNEL);
const _: () = assert!(holdfast_forward::DISCARD == holdfast_ports::DISCARD);

pub struct WorkerExits<'a> {
    pub punts: &'a Punts,
    pub filled: &'a mut Filled,
    pub edits: &'a mut Edits,
    pub now: Time,
    /// Where in the burst the frames begin that the pipeline is given.
    pub first: usize,
}

impl Exits for WorkerExits<'_> {
    fn punt(&mut self, punt: Punt, packet: &[u8]) -> bool {
        self.punt_wrapped(punt, Wrapping::default(), [&[], packet])
    }

    fn punt_wrapped(&mut self, punt: Punt, wrapping: Wrapping, parts: [&[u8]; 2]) -> bool {
        (self.punts).offer((punt, wrapping), parts, self.now, self.filled)
    }

    fn splice(&mut self, index: usize, front: &[&[u8]], kept: Range<usize>) -> bool {
        self.edits.splice((self.first + index) as u16, front, kept)
    }

    #[inline]
    fn reshape(&mut self, reshape: Reshape) {
        self.edits.push(Edit {
            index: (self.first + reshape.index) as u16,
            length: reshape.length as u16,
            remove_tag: reshape.remove_tag,
            add_tag: reshape.add_tag,
        });
    }
}
