//! Each dialect's command numbers.

use derive_more::{Display, From};

use crate::Dialect;

/// Stands in a table of numbers where a dialect lacks the entry.
pub(crate) const NONE: u16 = u16::MAX;

/// An enum whose variants each dialect numbers in its own way, in the order of [`Dialect::ALL`].
macro_rules! numbered {
    ($(#[$doc:meta])* $name:ident: $($variant:ident = $numbers:expr,)*) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn number(self, dialect: Dialect) -> Option<u16> {
                let number = dialect.pick(match self {
                    $(Self::$variant => $numbers,)*
                });
                (number != NONE).then_some(number)
            }

            pub fn from_number(number: u16, dialect: Dialect) -> Option<Self> {
                Self::ALL.iter().copied().find(|each| each.number(dialect) == Some(number))
            }
        }
    };
}
pub(crate) use numbered;

numbered! {
    /// The commands that this crate knows, in either direction.
    #[derive(Display)]
    Command:
    InterfaceAdd = [0, 0, 1],
    InterfaceDelete = [1, 1, 2],
    AddressAdd = [2, 2, 3],
    AddressDelete = [3, 3, 4],
    InterfaceUp = [4, 4, 5],
    InterfaceDown = [5, 5, 6],
    RouteAdd = [8, 9, 7],
    RouteDelete = [9, 10, 8],
    Ipv6RouteAdd = [NONE, NONE, 9],
    Ipv6RouteDelete = [NONE, NONE, 10],
    RouteNotice = [10, 11, NONE],
    RedistributeAdd = [11, 12, 11],
    RedistributeDelete = [12, 13, 12],
    RedistributeDefaultAdd = [13, 14, 13],
    RedistributeDefaultDelete = [14, 15, 14],
    RouterIdAdd = [15, 16, 20],
    RouterIdDelete = [16, 17, 21],
    RouterIdUpdate = [17, 18, 22],
    Hello = [18, 19, 23],
    Capabilities = [19, 20, NONE],
    NexthopRegister = [20, 21, 27],
    NexthopUnregister = [21, 22, 28],
    NexthopUpdate = [22, 23, 29],
    NeighbourAddressAdd = [23, 24, NONE],
    NeighbourAddressDelete = [24, 25, NONE],
    RedistributedRouteAdd = [30, 31, NONE],
    RedistributedRouteDelete = [31, 32, NONE],
    VrfUnregister = [32, NONE, 25],
    VrfAdd = [33, 33, NONE],
    VrfDelete = [34, 34, NONE],
    VrfLabel = [35, 35, NONE],
    InterfaceVrfUpdate = [36, NONE, NONE],
    BfdClientRegister = [37, 36, NONE],
    BfdClientDeregister = [38, 37, NONE],
    AdvertisementsEnable = [39, 38, NONE],
    AdvertisementsDisable = [40, 39, NONE],
    LinkParameters = [42, 41, NONE],
    LabelsAdd = [43, 42, NONE],
    LabelsDelete = [44, 43, NONE],
    LabelsReplace = [45, 44, NONE],
    LabelManagerConnect = [50, 49, NONE],
    LabelManagerConnectAsync = [51, 50, NONE],
    GetLabelChunk = [52, 51, NONE],
    ReleaseLabelChunk = [53, 52, NONE],
    DuplicateAddressDetection = [79, 78, NONE],
    RuleAdd = [85, 84, NONE],
    RuleDelete = [86, 85, NONE],
    RuleNotice = [87, 86, NONE],
    TableManagerConnect = [88, 87, NONE],
    GetTableChunk = [89, 88, NONE],
    ReleaseTableChunk = [90, 89, NONE],
    GroupAdd = [109, 108, NONE],
    GroupDelete = [110, 109, NONE],
    GroupNotice = [111, 110, NONE],
    ClientCapabilities = [119, 121, NONE],
    OpaqueRegister = [121, 123, NONE],
    OpaqueUnregister = [122, 124, NONE],
    RouteNoticeRequest = [124, 126, NONE],
    ClientClosed = [125, 127, NONE],
}

/// How a message names its command.
#[derive(From)]
pub(crate) enum Opcode {
    Known(Command),
    Raw(u16),
}
