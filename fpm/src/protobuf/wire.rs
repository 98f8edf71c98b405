//! The field numbers. Most required fields are optional here, so that a missing one shows.

use prost::Message;

#[derive(Message)]
pub struct Envelope {
    #[prost(int32, optional, tag = "1")]
    pub kind: Option<i32>,
    #[prost(message, optional, tag = "2")]
    pub add: Option<Route>,
    #[prost(message, optional, tag = "3")]
    pub delete: Option<Route>,
}

/// A delete has the first four fields.
#[derive(Message)]
pub struct Route {
    #[prost(uint32, optional, tag = "1")]
    pub vrf: Option<u32>,
    #[prost(int32, optional, tag = "2")]
    pub family: Option<i32>,
    #[prost(int32, optional, tag = "3")]
    pub subfamily: Option<i32>,
    #[prost(message, optional, tag = "4")]
    pub key: Option<Key>,
    #[prost(int32, optional, tag = "5")]
    pub kind: Option<i32>,
    #[prost(int32, optional, tag = "6")]
    pub protocol: Option<i32>,
    #[prost(int32, optional, tag = "8")]
    pub metric: Option<i32>,
    #[prost(message, repeated, tag = "9")]
    pub paths: Vec<Path>,
}

#[derive(Message)]
pub struct Key {
    #[prost(message, optional, tag = "1")]
    pub prefix: Option<Prefix>,
}

#[derive(Message)]
pub struct Prefix {
    #[prost(uint32, optional, tag = "1")]
    pub length: Option<u32>,
    /// As many as the length needs.
    #[prost(bytes = "vec", optional, tag = "2")]
    pub bytes: Option<Vec<u8>>,
}

#[derive(Message)]
pub struct Path {
    #[prost(message, optional, tag = "2")]
    pub interface: Option<Interface>,
    #[prost(message, optional, tag = "3")]
    pub gateway: Option<Address>,
}

#[derive(Message)]
pub struct Interface {
    #[prost(uint32, optional, tag = "1")]
    pub index: Option<u32>,
}

#[derive(Message)]
pub struct Address {
    #[prost(message, optional, tag = "1")]
    pub ipv4: Option<Ipv4>,
    #[prost(message, optional, tag = "2")]
    pub ipv6: Option<Ipv6>,
}

#[derive(Message)]
pub struct Ipv4 {
    #[prost(fixed32, required, tag = "1")]
    pub bits: u32,
}

#[derive(Message)]
pub struct Ipv6 {
    #[prost(bytes = "vec", required, tag = "1")]
    pub octets: Vec<u8>,
}
