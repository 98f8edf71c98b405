//! The selectors that the `nexthop` commands share.

use holdfast_api::{
    DrainOrder, FailureKind, NexthopFilter, NexthopInfo, Request, TableSelector, record,
};
use holdfast_fpm::{Family, NexthopId, Protocol, RouteKey, TableId};
use ipnet::IpNet;

use crate::client::Dataplane;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, names, number};

/// In the order that settles a short prefix.
const KEYWORDS: [&str; 12] = [
    "dev", "groups", "master", "vrf", "id", "index", "nhid", "protocol", "fdb", "route", "table",
    "from",
];

#[derive(Debug, Default)]
pub struct Selector {
    pub family: Option<Family>,
    pub id: Option<NexthopId>,
    pub route: Option<RouteKey>,
    pub nhid: Option<NexthopId>,
    pub index: Option<u16>,
    pub dev: Option<String>,
    pub master: Option<String>,
    pub vrf: Option<String>,
    /// Any of these will do. Empty for all.
    pub protocols: Vec<Protocol>,
    pub groups: bool,
    pub fdb: bool,
}

impl Selector {
    /// Reads the keywords in `allowed`. With `route` come `table` and `from`.
    pub fn parse(mut words: Words, allowed: &[&str]) -> Result<Self> {
        let mut selector = Self {
            family: words.family,
            ..Self::default()
        };
        let (mut prefix, mut table, mut source) = (None, None, None);
        let is_allowed = |keyword: &str| match keyword {
            "table" | "from" => allowed.contains(&"route"),
            _ => allowed.contains(&keyword),
        };
        while let Some(word) = words.next() {
            let matches = |keyword: &&str| abbreviates(word, keyword) && is_allowed(keyword);
            match KEYWORDS.into_iter().find(matches) {
                Some("dev") => selector.dev = Some(words.value()?.into()),
                Some("master") => selector.master = Some(words.value()?.into()),
                Some("vrf") => selector.vrf = Some(words.value()?.into()),
                Some("groups") => selector.groups = true,
                Some("fdb") => selector.fdb = true,
                // As in Linux, 0 is no id.
                Some("id") => selector.id = Some(words.nexthop_id()?).filter(|id| id.0 != 0),
                Some("nhid") => selector.nhid = Some(words.nexthop_id()?).filter(|id| id.0 != 0),
                Some("index") => {
                    selector.index = Some(words.parsed("invalid bucket index value", number)?);
                }
                Some("protocol") => {
                    let why = "invalid protocol value";
                    selector.protocols = words.parsed(why, names::protocols_named)?;
                }
                Some("route") => prefix = Some(words.prefix()?),
                Some("table") => table = Some(words.table()?),
                Some("from") => source = Some(words.prefix()?),
                _ => {
                    let why = format!("expected one of: {}", allowed.join(", "));
                    return Err(Error::wrong(word, &why));
                }
            }
        }
        selector.route = route_key(prefix, table, source)?;
        if selector.id.is_some() && selector.route.is_some() {
            return Err(Error::wrong("route", "give either \"id\" or \"route\""));
        }
        Ok(selector)
    }

    pub fn tables(&self) -> TableSelector {
        record!(TableSelector {
            id: self.id,
            route: self.route
        })
    }

    /// Rewords the daemon's complaint about a device as `ip` has it.
    pub fn naming_device(&self, error: Error, daemon: &mut Dataplane) -> Error {
        if error.failure().is_none() {
            return error;
        }
        let missing = "Device does not exist";
        let (dev, master, vrf) = (self.dev.clone(), self.master.clone(), self.vrf.clone());
        let suspects = [
            (&self.dev, missing, record!(NexthopFilter { dev })),
            (&self.master, missing, record!(NexthopFilter { master })),
            (&self.vrf, "Invalid VRF", record!(NexthopFilter { vrf })),
        ];
        for (name, why, alone) in suspects {
            if let Some(name) = name
                && daemon.all::<NexthopInfo>(Request::Nexthops(alone)).is_err()
            {
                return Error::wrong(name, why);
            }
        }
        error
    }
}

/// Reads those of `via`, `dev` and `route` that are among `keywords`, and gives the rest to `other`.
pub fn parse_member(
    mut words: Words,
    keywords: &[&str],
    mut other: impl FnMut(&str, &mut Words) -> Result,
) -> Result<DrainOrder> {
    let (mut member, family) = (DrainOrder::default(), words.family);
    while let Some(word) = words.next() {
        let is_repeated = match keywords.iter().copied().find(|it| abbreviates(word, it)) {
            Some("via") => {
                // An IPv4 route may have an IPv6 gateway.
                words.family = None;
                member.gateway.replace(words.gateway()?).is_some()
            }
            Some("dev") => member.dev.replace(words.value()?.into()).is_some(),
            Some("route") => {
                words.family = family;
                member.route.replace(words.prefix()?).is_some()
            }
            Some(keyword) => other(keyword, &mut words).map(|()| false)?,
            None => {
                let why = format!("expected one of: {}", keywords.join(", "));
                return Err(Error::wrong(word, &why));
            }
        };
        if is_repeated {
            return Err(Error::wrong(word, "it may be given only once"));
        }
    }
    Ok(member)
}

/// The next hop of that id, if there is one.
pub fn find(id: NexthopId, daemon: &mut Dataplane) -> Result<Option<NexthopInfo>> {
    match daemon.one(Request::Nexthops(record!(NexthopFilter { id: Some(id) }))) {
        Err(error) if error.failure() == Some(FailureKind::NotFound) => Ok(None),
        found => found.map(Some),
    }
}

fn route_key(
    prefix: Option<IpNet>,
    table: Option<TableId>,
    source: Option<IpNet>,
) -> Result<Option<RouteKey>> {
    let Some(prefix) = prefix else {
        return match (table, source) {
            (None, None) => Ok(None),
            (Some(_), _) => Err(Error::wrong("table", "it needs \"route PREFIX\"")),
            (_, Some(_)) => Err(Error::wrong("from", "it needs \"route PREFIX\"")),
        };
    };
    let mut key = RouteKey::new(table.unwrap_or(TableId::MAIN), prefix);
    key.source = match source {
        Some(IpNet::V4(_)) => return Err(Error::wrong("from", "only IPv6 routes have a source")),
        Some(IpNet::V6(source)) => Some(source).filter(|source| source.prefix_len() != 0),
        None => None,
    };
    Ok(Some(key))
}
