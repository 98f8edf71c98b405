//! Routes and next hops, and the FPM frames that carry them as netlink or protobuf.
//!
//! The crate does no I/O. [`FrameBuffer`] cuts a byte stream into frames, a [`Decoder`] turns a
//! frame into [`Message`]s, and an [`Encoder`] does the reverse.
//!
//! ```
//! use holdfast_fpm::*;
//!
//! let key = RouteKey::main("203.0.113.0/24".parse()?);
//! let sent = [Message::NewRoute(Route::new(key, Target::Nexthop(NexthopId(7))))];
//! let mut stream = Vec::new();
//! Encoder::default().frame(&sent, &mut stream)?;
//!
//! let mut frames = FrameBuffer::default();
//! frames.extend(&stream);
//! let mut received = Vec::new();
//! while let Some(frame) = frames.next_frame()? {
//!     Decoder::default().frame(frame, &mut received)?;
//! }
//! assert_eq!(received, sent);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod codec;
mod endpoint;
mod error;
mod frame;
mod ids;
mod label;
mod netlink;
mod nexthop;
mod path;
mod protobuf;
mod route;
mod rule;

pub use codec::{Decoder, Dialect, Encoder, InlineWeights, Message, Skipped, TimerUnit};
pub use endpoint::{Behaviour, Endpoint, MicroSid};
pub use error::{DecodeError, EncodeError, FramingError};
pub use frame::{DEFAULT_PORT, Frame, FrameBuffer, MAX_FRAME_LEN};
pub use ids::{Family, IfIndex, Label, NexthopId, Protocol, TableId};
pub use label::LabelRoute;
pub use nexthop::{Group, GroupMember, Nexthop, NexthopKind, Resilience};
pub use path::{Encap, Path, WeightedPath};
pub use route::{Discard, Offload, Route, RouteKey, Target};
pub use rule::PolicyRule;
