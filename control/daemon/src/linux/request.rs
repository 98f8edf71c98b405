//! One change to Linux's routes or next-hop objects.

use std::fmt;

use holdfast_fpm::{Encoder, Message, Protocol, RouteKey};

use super::channel::Refusal;

// Offsets in a route message.
const PROTOCOL: usize = 21;
const SCOPE: usize = 22;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Message(Message),
    /// A delete over FPM names only the prefix, which in Linux could take another program's route.
    DeleteRoute {
        key: RouteKey,
        metric: u32,
        /// 0 is any.
        protocol: Protocol,
    },
}

impl Request {
    pub fn is_deletion(&self) -> bool {
        !matches!(
            self,
            Self::Message(Message::NewRoute(_) | Message::NewNexthop(_))
        )
    }

    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let encode = |message, out: &mut Vec<u8>| {
            Encoder::default()
                .netlink(message, out)
                .map_err(|error| Refusal {
                    errno: libc::EINVAL,
                    reason: Some(error.to_string()),
                })
        };
        match *self {
            Self::Message(ref message) => encode(message, out),
            Self::DeleteRoute {
                key,
                metric,
                protocol,
            } => {
                let start = out.len();
                encode(&Message::DeleteRoute(key), out)?;
                out.extend(8_u16.to_ne_bytes());
                out.extend(libc::RTA_PRIORITY.to_ne_bytes());
                out.extend(metric.to_ne_bytes());
                let message = &mut out[start..];
                let length = message.len() as u32;
                message[..4].copy_from_slice(&length.to_ne_bytes());
                (message[PROTOCOL], message[SCOPE]) = (protocol.0, libc::RT_SCOPE_NOWHERE);
                Ok(())
            }
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Message(Message::NewRoute(route)) => write!(f, "add route {}", route.key),
            Self::Message(Message::NewNexthop(object)) => write!(f, "add nexthop {}", object.id),
            Self::Message(Message::DeleteNexthop(id)) => write!(f, "delete nexthop {id}"),
            Self::Message(other) => write!(f, "take {other:?}"),
            Self::DeleteRoute { key, .. } => write!(f, "delete route {key}"),
        }
    }
}
