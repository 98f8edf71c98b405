//! What a route is for.

use holdfast_fpm::{Label, RouteKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Destination {
    Label(Label),
    Prefix(RouteKey),
}

impl Destination {
    pub fn label(self) -> Option<Label> {
        match self {
            Self::Label(label) => Some(label),
            Self::Prefix(_) => None,
        }
    }

    pub fn is_host(self) -> bool {
        (self.prefix())
            .is_some_and(|it| it.destination.prefix_len() == it.destination.max_prefix_len())
    }

    pub fn prefix(self) -> Option<RouteKey> {
        match self {
            Self::Label(_) => None,
            Self::Prefix(key) => Some(key),
        }
    }
}

impl From<Label> for Destination {
    fn from(label: Label) -> Self {
        Self::Label(label)
    }
}

impl From<RouteKey> for Destination {
    fn from(key: RouteKey) -> Self {
        Self::Prefix(key)
    }
}
