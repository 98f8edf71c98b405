//! ZAPI, the protocol between routing daemons and zebra, in three [`Dialect`]s.
//!
//! The crate does no I/O. [`FrameBuffer`] cuts a byte stream into frames, [`Dialect::detect`] tells
//! from a client's first frame what it speaks, and a [`Codec`] turns frames into [`Request`]s or
//! [`Event`]s and back.
//!
//! ```
//! use holdfast_zapi::*;
//!
//! let hello = Request::Hello(Hello::new(RouteType::Bgp));
//! let mut stream = Vec::new();
//! Codec::new(Dialect::Frr10).encode_request(VrfId::DEFAULT, &hello, &mut stream)?;
//!
//! let mut frames = FrameBuffer::default();
//! frames.extend(&stream);
//! let frame = frames.next_frame()?.expect("a whole frame");
//! let dialect = Dialect::detect(&frame).expect("a hello tells");
//! assert_eq!(Codec::new(dialect).decode_request(&frame)?, hello);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod codec;
mod command;
mod dialect;
mod error;
mod event;
mod frame;
mod fuzz;
mod group;
mod ids;
mod interface;
mod label;
mod nexthop;
mod notice;
mod quagga;
mod request;
mod route;
mod route_type;
mod rule;
mod session;
mod tracking;
mod wire;

pub use codec::Codec;
pub use command::Command;
pub use dialect::Dialect;
pub use error::{Cause, DecodeError, EncodeError, FramingError};
pub use event::Event;
pub use frame::{Frame, FrameBuffer, MAX_FRAME_LEN};
pub use fuzz::fuzz;
pub use group::{Group, Resilience};
pub use ids::{Afi, Safi, VrfId};
pub use interface::{Advertisements, Interface, InterfaceAddress, NeighbourAddress, Vrf};
pub use label::{Chunk, Fec, LabelChunk, LabelChunkRequest, LabelPaths, VrfLabel};
pub use nexthop::{Blackhole, LocalSid, Nexthop, Via};
pub use notice::{GroupNotice, Outcome, RouteNotice, RouteOutcome, RuleNotice};
pub use request::{Redistribution, Request};
pub use route::{Route, RouteFlags};
pub use route_type::{Owner, RouteType};
pub use rule::{Rule, RuleAction, RuleFilter};
pub use session::{Capabilities, GracefulRestart, Hello};
pub use tracking::{NexthopUpdate, Tracked};
