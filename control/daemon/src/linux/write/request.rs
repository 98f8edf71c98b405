//! One change to Linux's routes, rules or next-hop objects.

use std::fmt;

use holdfast_fpm::{Encoder, Message, PolicyRule, Protocol, RouteKey};
use holdfast_linux::Refusal;
use holdfast_linux::netlink::append_attribute;
use holdfast_linux::routing::{PROTOCOL, SCOPE};

use super::rules_and_labels::{MATCHES_DSCP, claim_rule};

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
    /// The deletion of what Linux still has of something that it refused.
    Evict(Box<Request>),
}

impl Request {
    /// Whether Linux refuses only because it is already as asked.
    pub fn is_met_despite(&self, refusal: &Refusal) -> bool {
        match self {
            Self::Message(Message::NewRule(_)) => refusal.errno == libc::EEXIST,
            Self::Message(
                Message::NewRoute(_) | Message::NewNexthop(_) | Message::NewLabelRoute(_),
            ) => false,
            Self::Evict(_) => true,
            _ => refusal.is_absence(),
        }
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
        let is_too_new = |rule: &PolicyRule| rule.dscp.is_some() && !*MATCHES_DSCP;
        match *self {
            Self::Message(Message::NewRule(ref rule)) if is_too_new(rule) => Err(Refusal {
                errno: libc::EOPNOTSUPP,
                reason: Some("matching a DSCP takes Linux 6.12".into()),
            }),
            Self::Message(Message::DeleteRule(ref rule)) if is_too_new(rule) => Err(Refusal {
                errno: libc::ENOENT,
                reason: None,
            }),
            Self::Message(ref message @ (Message::NewRule(_) | Message::DeleteRule(_))) => {
                let start = out.len();
                encode(message, out).map(|()| claim_rule(out, start))
            }
            Self::Evict(ref deletion) => deletion.encode(out),
            Self::Message(ref message) => encode(message, out),
            Self::DeleteRoute {
                key,
                metric,
                protocol,
            } => {
                let start = out.len();
                encode(&Message::DeleteRoute(key), out)?;
                append_attribute(out, start, libc::RTA_PRIORITY, &metric.to_ne_bytes());
                let message = &mut out[start..];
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
            Self::Message(Message::NewRule(rule)) => write!(f, "add rule {}", rule.priority),
            Self::Message(Message::DeleteRule(rule)) => write!(f, "delete rule {}", rule.priority),
            Self::Message(Message::NewLabelRoute(it)) => write!(f, "add label {}", it.label),
            Self::Message(Message::DeleteLabelRoute(label)) => write!(f, "delete label {label}"),
            Self::Evict(deletion) => deletion.fmt(f),
            Self::Message(other) => write!(f, "take {other:?}"),
            Self::DeleteRoute { key, .. } => write!(f, "delete route {key}"),
        }
    }
}
