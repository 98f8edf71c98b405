//! Next-hop groups that a daemon owns and numbers.

use holdfast_fpm::NexthopId;

use crate::{
    Cause, Dialect, Nexthop, RouteType,
    payload::nexthop::Count,
    wire::{Reader, Wire, Writer, record},
};

/// A request to delete one carries no paths.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub route_type: RouteType,
    pub id: NexthopId,
    /// FRR 10.3 only.
    pub resilience: Option<Resilience>,
    pub nexthops: Vec<Nexthop>,
    pub backups: Vec<Nexthop>,
}

record! {
    #[derive(Copy, Default)]
    Resilience {
        buckets: u16,
        idle_seconds: u32,
        unbalanced_seconds: u32,
    }
}

impl Group {
    pub(crate) fn read(r: &mut Reader<'_>, with_paths: bool) -> Result<Self, Cause> {
        let paths = |r: &mut Reader<'_>| {
            if with_paths {
                r.paths(Count::Word, false)
            } else {
                Ok(Vec::new())
            }
        };
        Ok(Self {
            route_type: RouteType::from_wire(r.get()?, r.dialect)?,
            id: r.get()?,
            resilience: r
                .get_if::<Resilience>(r.dialect == Dialect::Frr10)?
                .filter(|asked| asked.buckets > 0),
            nexthops: paths(r)?,
            backups: paths(r)?,
        })
    }

    pub(crate) fn write(&self, w: &mut Writer<'_>, with_paths: bool) {
        let route_type = self.route_type.to_wire(w);
        w.put(&route_type).put(&self.id);
        if w.dialect == Dialect::Frr10 {
            w.put(&self.resilience.unwrap_or_default());
        } else {
            w.require(self.resilience.is_none(), "a resilient group");
        }
        if with_paths {
            w.paths(&self.nexthops, Count::Word, false)
                .paths(&self.backups, Count::Word, false);
        }
    }
}
