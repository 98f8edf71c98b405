//! MPLS labels, and the managers that hand out labels and table ids.

use holdfast_fpm::Label;
use ipnet::IpNet;

use crate::{
    Afi, Cause, Nexthop, Owner,
    payload::nexthop::Count,
    wire::{Reader, Wire, Writer, bits, record, unpack},
};

record! {
    /// A range of labels or of table ids, both ends included.
    #[derive(Copy)]
    Chunk {
        first: u32,
        last: u32,
    }
}

record! {
    #[derive(Copy)]
    LabelChunkRequest {
        owner: Owner,
        /// The chunk outlives the connection.
        keep: bool,
        size: u32,
        /// The first label wanted, or 0 for any.
        base: Label,
    }
}

record! {
    #[derive(Copy)]
    LabelChunk {
        keep: bool,
        labels: Chunk,
    }
}

record! {
    /// The label that is popped for a lookup in the header's VRF.
    #[derive(Copy)]
    VrfLabel {
        /// [`Self::NONE`] withdraws it.
        label: Label,
        afi: Afi,
        label_type: u8,
    }
}

impl VrfLabel {
    pub const NONE: Label = Label(u32::MAX);
}

/// What happens to packets that arrive with a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LabelPaths {
    /// Which protocol gave the label, in FRR's numbering.
    pub label_type: u8,
    pub label: Label,
    pub fec: Option<Fec>,
    pub nexthops: Vec<Nexthop>,
    pub backups: Option<Vec<Nexthop>>,
}

/// An IP route whose matching paths get the outgoing labels too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fec {
    pub prefix: IpNet,
    pub owner: Owner,
}

impl Wire for Fec {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let family = r.wide_family()?;
        Ok(Self {
            prefix: r.packed_prefix(family)?,
            owner: r.get()?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        w.wide_family(&self.prefix)
            .packed_prefix(&self.prefix)
            .put(&self.owner);
    }
}

impl Wire for LabelPaths {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let [fec, backups] = unpack("set of label fields", r.get::<u8>()?)?;
        Ok(Self {
            label_type: r.get()?,
            label: r.get()?,
            fec: r.get_if(fec)?,
            nexthops: r.paths(Count::Word, false)?,
            backups: backups.then(|| r.paths(Count::Word, false)).transpose()?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let fields = bits([self.fec.is_some(), self.backups.is_some()]);
        w.put(&[fields as u8, self.label_type])
            .put(&self.label)
            .put_some(&self.fec);
        w.paths(&self.nexthops, Count::Word, false);
        if let Some(backups) = &self.backups {
            w.paths(backups, Count::Word, false);
        }
    }
}
