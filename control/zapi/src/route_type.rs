//! Where a route comes from, which is also how a daemon names itself.

use std::fmt;

use crate::{
    Dialect,
    command::{NONE, numbered},
};

numbered! {
    /// The source of a route. `All` is the wildcard of redistribution.
    RouteType:
    System = [0, 0, 0],
    Kernel = [1, 1, 1],
    Connected = [2, 2, 2],
    Local = [NONE, 3, NONE],
    Static = [3, 4, 3],
    Rip = [4, 5, 4],
    Ripng = [5, 6, 5],
    Ospf = [6, 7, 6],
    Ospf6 = [7, 8, 7],
    Isis = [8, 9, 8],
    Bgp = [9, 10, 9],
    Pim = [10, 11, 10],
    Eigrp = [11, 12, NONE],
    Nhrp = [12, 13, 14],
    Hsls = [13, 14, 11],
    Olsr = [14, 15, 12],
    Table = [15, 16, NONE],
    Ldp = [16, 17, NONE],
    Vnc = [17, 18, NONE],
    VncDirect = [18, 19, NONE],
    VncDirectRh = [19, 20, NONE],
    BgpDirect = [20, 21, NONE],
    BgpDirectExt = [21, 22, NONE],
    Babel = [22, 23, 13],
    Sharp = [23, 24, NONE],
    Pbr = [24, 25, NONE],
    Bfd = [25, 26, NONE],
    Openfabric = [26, 27, NONE],
    Vrrp = [27, 28, NONE],
    Nhg = [28, 29, NONE],
    Srte = [29, 30, NONE],
    TableDirect = [NONE, 31, NONE],
    All = [30, 32, NONE],
}

impl fmt::Display for RouteType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
