//! Our rules and label routes in Linux.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;
use std::{fs, io};

use holdfast_fpm::{Decoder, Frame, Label, Message, PolicyRule};
use holdfast_service::netlink;
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};

use crate::linux::read::is_own;

const FRA_PROTOCOL: u16 = 21;
/// Later attributes are masks, which Linux adds to a rule's ports and DSCP by itself.
const FRA_DSCP: u16 = 25;
/// `RTPROT_PBR`. zebra's rules, which the dataplane never hears of, have another.
const RULE_PROTOCOL: u8 = 195;
/// Of a message and its rule or route.
const HEADERS_LEN: usize = 28;
const FAMILY: usize = 16;
const DATAGRAM: usize = 64 << 10;

/// Before 6.12 Linux skips the attribute, and would apply the rule to every DSCP.
pub static MATCHES_DSCP: LazyLock<bool> = LazyLock::new(|| {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release
        .split(['.', '-'])
        .map_while(|it| it.parse::<u32>().ok());
    numbers.ge([6, 12])
});

/// Marks the rule that `out` has from `start` as ours.
pub fn claim_rule(out: &mut Vec<u8>, start: usize) {
    out.extend(5_u16.to_ne_bytes());
    out.extend(FRA_PROTOCOL.to_ne_bytes());
    out.extend([RULE_PROTOCOL, 0, 0, 0]);
    set_length(&mut out[start..]);
}

fn set_length(message: &mut [u8]) {
    let length = message.len() as u32;
    message[..4].copy_from_slice(&length.to_ne_bytes());
}

#[derive(Default)]
pub struct RulesAndLabels {
    rules: BTreeSet<PolicyRule>,
    labels: BTreeSet<Label>,
}

impl RulesAndLabels {
    pub fn read() -> io::Result<Self> {
        let mut own = Self::default();
        for message in dump(libc::RTM_GETRULE, libc::AF_UNSPEC)? {
            own.rules.extend(own_rule(&message));
        }
        // Without MPLS, Linux would answer with every other route.
        if Path::new("/proc/sys/net/mpls").exists() {
            for message in dump(libc::RTM_GETROUTE, libc::AF_MPLS)? {
                if let Some(Message::NewLabelRoute(route)) = decode(&message)
                    && is_own(route.protocol)
                {
                    own.labels.insert(route.label);
                }
            }
        }
        Ok(own)
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.labels.is_empty()
    }

    /// Notes that `message` takes over what it names, and gives the deletions that must go first:
    /// an old rule in a new one's place would hide it, or pass for its duplicate.
    pub fn refresh(&mut self, message: &Message) -> Vec<Message> {
        match message {
            Message::NewLabelRoute(route) => _ = self.labels.remove(&route.label),
            Message::NewRule(new) if !self.rules.remove(new) => {
                let in_its_place = |old: &PolicyRule| {
                    (old.priority, old.family, &old.input) == (new.priority, new.family, &new.input)
                };
                let (old, rest): (BTreeSet<_>, _) = std::mem::take(&mut self.rules)
                    .into_iter()
                    .partition(in_its_place);
                self.rules = rest;
                return old.into_iter().map(Message::DeleteRule).collect();
            }
            _ => {}
        }
        Vec::new()
    }

    pub fn sweep(&mut self) -> Vec<Message> {
        let Self { rules, labels } = std::mem::take(self);
        let labels = labels.into_iter().map(Message::DeleteLabelRoute);
        let rules = rules.into_iter().map(Message::DeleteRule);
        rules.chain(labels).collect()
    }
}

fn own_rule(message: &[u8]) -> Option<PolicyRule> {
    let (headers, attributes) = message.split_at_checked(HEADERS_LEN)?;
    let (mut known, mut is_ours) = (headers.to_vec(), false);
    for attribute in NlasIterator::new(attributes).map_while(Result::ok) {
        is_ours |= attribute.kind() == FRA_PROTOCOL && attribute.value() == [RULE_PROTOCOL];
        if attribute.kind() <= FRA_DSCP {
            let length = attribute.length().into();
            known.extend(attribute.into_inner().get(..length)?);
            known.resize(known.len().next_multiple_of(4), 0);
        }
    }
    set_length(&mut known);
    match decode(&known)? {
        Message::NewRule(rule) if is_ours => Some(rule),
        _ => None,
    }
}

fn decode(payload: &[u8]) -> Option<Message> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    let frame = Frame { kind, payload };
    Decoder::default().frame(frame, &mut messages).ok()?;
    messages.pop()
}

/// Linux makes each part of a dump as the one before is read, so this never has to wait. One
/// that lacks the subject refuses, and so has none.
fn dump(kind: u16, family: i32) -> io::Result<Vec<Vec<u8>>> {
    let mut request = NetlinkBuffer::new(vec![0; HEADERS_LEN]);
    request.set_length(HEADERS_LEN as u32);
    request.set_message_type(kind);
    request.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    let mut request = request.into_inner();
    request[FAMILY] = family as u8;
    let (socket, _) = netlink::open()?;
    socket.send(&request, 0)?;
    let (mut datagram, mut messages) = (Vec::with_capacity(DATAGRAM), Vec::new());
    loop {
        datagram.clear();
        socket.recv(&mut datagram, 0)?;
        let mut rest = &datagram[..];
        while let Ok(header) = NetlinkBuffer::new_checked(rest) {
            if matches!(header.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                return Ok(messages);
            }
            let length = header.length() as usize;
            messages.push(rest[..length].to_vec());
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}
