//! Our rules and label routes in Linux.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;
use std::{fs, io};

use holdfast_fpm::{Label, Message, PolicyRule};
use holdfast_linux::netlink::{append_attribute, attributes};
use holdfast_linux::{Socket, routing::decode};

use crate::linux::read::is_own;

const FRA_PROTOCOL: u16 = 21;
/// Later attributes are masks, which Linux adds to a rule's ports and DSCP by itself.
const FRA_DSCP: u16 = 25;
/// `RTPROT_PBR`. zebra's rules, which the dataplane never hears of, have another.
const RULE_PROTOCOL: u8 = 195;
/// Of a message and its rule or route.
const HEADERS_LEN: usize = 28;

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
    append_attribute(out, start, FRA_PROTOCOL, &[RULE_PROTOCOL]);
}

#[derive(Default)]
pub struct RulesAndLabels {
    rules: BTreeSet<PolicyRule>,
    labels: BTreeSet<Label>,
}

impl RulesAndLabels {
    pub fn read() -> io::Result<Self> {
        let (socket, mut own) = (Socket::route()?, Self::default());
        let dump =
            |kind, family, visit: &mut dyn FnMut(&[u8])| match socket.dump(kind, family, visit) {
                // A kernel that was built without the feature has none of these.
                Err(refusal) if [libc::EOPNOTSUPP, libc::EAFNOSUPPORT].contains(&refusal.errno) => {
                    Ok(())
                }
                result => result,
            };
        dump(libc::RTM_GETRULE, libc::AF_UNSPEC, &mut |message| {
            own.rules.extend(own_rule(message))
        })?;
        // Without MPLS, Linux would answer with every other route.
        if Path::new("/proc/sys/net/mpls").exists() {
            dump(libc::RTM_GETROUTE, libc::AF_MPLS, &mut |message| {
                if let Ok(Some(Message::NewLabelRoute(route))) = decode(message)
                    && is_own(route.protocol)
                {
                    own.labels.insert(route.label);
                }
            })?;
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
                let old = Vec::from_iter(self.rules.iter().filter(|it| in_its_place(it)).cloned());
                self.rules.retain(|it| !in_its_place(it));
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
    let (headers, list) = message.split_at_checked(HEADERS_LEN)?;
    let (mut known, mut is_ours) = (headers.to_vec(), false);
    for (kind, value) in attributes(list).filter(|&(kind, _)| kind <= FRA_DSCP) {
        is_ours |= kind == FRA_PROTOCOL && value == [RULE_PROTOCOL];
        append_attribute(&mut known, 0, kind, value);
    }
    match decode(&known).ok()?? {
        Message::NewRule(rule) if is_ours => Some(rule),
        _ => None,
    }
}
