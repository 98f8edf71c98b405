//! The daemon that a route belongs to, and the wire form of its route type.

use crate::{
    Cause, Dialect, EncodeError, RouteType,
    wire::{Reader, Wire, Writer, record},
};

record! {
    /// A daemon, or one of several instances of it.
    #[derive(Copy, Hash, PartialOrd, Ord)]
    Owner {
        route_type: RouteType,
        instance: u16 where Frr8 | Frr10,
    }
}

impl From<RouteType> for Owner {
    fn from(route_type: RouteType) -> Self {
        Self {
            route_type,
            instance: 0,
        }
    }
}

impl RouteType {
    pub(crate) fn from_wire(number: u16, dialect: Dialect) -> Result<Self, Cause> {
        Self::from_number(number, dialect).ok_or(Cause::invalid("route type", number))
    }

    pub(crate) fn to_wire(self, w: &mut Writer<'_>) -> u16 {
        let older = match self {
            Self::Local => Self::Connected,
            Self::TableDirect => Self::Table,
            other => other,
        };
        let dialect = w.dialect;
        let number = self.number(dialect).or(older.number(dialect));
        if number.is_none() {
            w.fail(EncodeError::NoRouteType {
                route_type: self,
                dialect,
            });
        }
        number.unwrap_or(0)
    }
}

impl Wire for RouteType {
    fn read(r: &mut Reader<'_>) -> Result<Self, Cause> {
        Self::from_wire(r.get::<u8>()?.into(), r.dialect)
    }

    fn write(&self, w: &mut Writer<'_>) {
        let number = self.to_wire(w) as u8;
        w.put(&number);
    }
}
