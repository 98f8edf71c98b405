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
        let paths = |r: &mut Reader<'_>| match with_paths {
            true => r.paths(Count::Word, false),
            false => Ok(Vec::new()),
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
}

impl Writer<'_> {
    pub fn group(&mut self, group: &Group) -> &mut Self {
        let (route_type, newer) = (
            group.route_type.to_wire(self),
            self.dialect == Dialect::Frr10,
        );
        self.require(newer || group.resilience.is_none(), "a resilient group");
        let resilience = newer.then(|| group.resilience.unwrap_or_default());
        self.put(&route_type).put(&group.id).put_some(&resilience)
    }

    pub fn group_paths(&mut self, group: &Group) -> &mut Self {
        self.paths(&group.nexthops, Count::Word, false)
            .paths(&group.backups, Count::Word, false)
    }
}
