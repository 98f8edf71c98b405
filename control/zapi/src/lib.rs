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
mod detect;
mod dialect;
mod error;
mod event;
mod frame;
mod fuzz;
mod ids;
mod payload;
mod request;
mod route_type;
mod wire;

pub use codec::Codec;
pub use command::Command;
pub use dialect::Dialect;
pub use error::{Cause, DecodeError, EncodeError, FramingError};
pub use event::Event;
pub use frame::{Frame, FrameBuffer, MAX_FRAME_LEN};
pub use fuzz::fuzz;
pub use ids::{Afi, Safi, VrfId};
pub use payload::group::{Group, Resilience};
pub use payload::interface::{Advertisements, Interface, InterfaceAddress, NeighbourAddress, Vrf};
pub use payload::label::{Chunk, Fec, LabelChunk, LabelChunkRequest, LabelPaths, VrfLabel};
pub use payload::nexthop::{Blackhole, LocalSid, Nexthop, Via};
pub use payload::notice::{GroupNotice, Outcome, RouteNotice, RouteOutcome, RuleNotice};
pub use payload::owner::Owner;
pub use payload::route::{Route, RouteFlags};
pub use payload::rule::{Rule, RuleAction, RuleFilter};
pub use payload::session::{Capabilities, GracefulRestart, Hello};
pub use payload::tracking::{NexthopUpdate, Tracked};
pub use request::{Redistribution, Request};
pub use route_type::RouteType;
