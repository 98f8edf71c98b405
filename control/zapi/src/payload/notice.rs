//! What became of a daemon's route, group or rule.

use holdfast_fpm::{NexthopId, TableId};
use ipnet::IpNet;

use crate::{
    Afi, Cause, Dialect, Safi,
    payload::interface::name_len,
    wire::{Native, Reader, Wire, Writer, coded, family_of, record, unspecified},
};

coded! {
    RouteOutcome as Native, "route outcome" {
        InstallFailed = 0,
        BetterRouteWon = 1,
        Installed = 2,
        Removed = 3,
        RemoveFailed = 4,
    }
}

coded! {
    /// For a group or a rule.
    Outcome as Native, "outcome" {
        InstallFailed = 0,
        Installed = 1,
        Removed = 2,
        RemoveFailed = 3,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteNotice {
    pub outcome: RouteOutcome,
    pub prefix: IpNet,
    /// FRR 10.3 only.
    pub source: Option<IpNet>,
    pub table: TableId,
    pub afi: Afi,
    pub safi: Safi,
}

record! {
    #[derive(Copy)]
    GroupNotice {
        outcome: Outcome,
        id: NexthopId,
    }
}

/// Echoes the fields that identify a [`Rule`](crate::Rule).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleNotice {
    pub outcome: Outcome,
    pub sequence: u32,
    pub priority: u32,
    pub unique: u32,
    pub interface: String,
}

impl Wire for RouteNotice {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        let (outcome, family) = (r.get()?, r.get()?);
        let prefix = r.prefix(family)?;
        let source = (r.dialect == Dialect::Frr10)
            .then(|| r.prefix(family))
            .transpose()?;
        let source = source.filter(|source| source.prefix_len() > 0);
        Ok(Self {
            outcome,
            prefix,
            source,
            table: r.get()?,
            afi: r.get()?,
            safi: r.get()?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let family = family_of(&self.prefix);
        w.put(&self.outcome).put(&family).prefix(&self.prefix);
        if w.dialect == Dialect::Frr10 {
            let source = self
                .source
                .unwrap_or(IpNet::new_assert(unspecified(family), 0));
            w.prefix(&source)
                .require(family_of(&source) == family, "a source of another family");
        }
        w.put(&self.table).put(&self.afi).put(&self.safi);
    }
}

impl Wire for RuleNotice {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        Ok(Self {
            outcome: r.get()?,
            sequence: r.get()?,
            priority: r.get()?,
            unique: r.get()?,
            interface: r.name(name_len(r.dialect))?,
        })
    }

    fn write(&self, w: &mut Writer<'_>) {
        let width = name_len(w.dialect);
        w.put(&self.outcome)
            .list(&[self.sequence, self.priority, self.unique]);
        w.name(&self.interface, width);
    }
}
