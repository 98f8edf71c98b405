//! Finds the filters and policy rules that Linux would apply to transit traffic, and we do not.

use std::os::fd::{AsRawFd, OwnedFd};
use std::{fs, io};

use anyhow::{Result, bail};
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
    NetlinkPayload, NlasIterator,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::sys::socket::{self, MsgFlags, SockFlag, SockProtocol, SockType};
use tracing::{debug, warn};

/// Keeps the warning to one line.
const MOST_NAMED: usize = 8;
const DATAGRAM: usize = 64 << 10;
const HEADER_LEN: usize = 16;

/// Marks the rules of holdfast-rib, which we get over FPM too.
const RTPROT_PBR: u8 = 195;

const NFT_GET_CHAINS: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const NFGENMSG_LEN: usize = 4;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_CHAIN_USE: u16 = 6;
const NFTA_HOOK_HOOKNUM: u16 = 1;

/// `own_table` is the nftables table that is there on purpose.
pub fn warn_if_any(own_table: &str) {
    let sources = [
        ("nftables", forward_chains(own_table)),
        ("legacy iptables", legacy_tables()),
        ("policy rules", policy_rules()),
    ];
    let mut found = Vec::new();
    for (source, names) in sources {
        match names {
            Ok(names) => found.extend(names),
            Err(error) => debug!("cannot read {source}: {error:#}"),
        }
    }
    if found.len() > MOST_NAMED {
        let rest = found.drain(MOST_NAMED..).len();
        found.push(format!("and {rest} more"));
    }
    if !found.is_empty() {
        warn!("transit traffic on the ports bypasses {}", found.join(", "));
    }
}

/// These include the chains of iptables-nft.
fn forward_chains(own_table: &str) -> Result<Vec<String>> {
    let length = HEADER_LEN + NFGENMSG_LEN;
    let mut request = NetlinkBuffer::new(vec![0; length]);
    request.set_length(length as u32);
    request.set_message_type(NFT_GET_CHAINS);
    request.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    let chains = dump(SockProtocol::NetlinkNetFilter, &request.into_inner())?;
    let names = chains
        .iter()
        .filter_map(|it| filtering_chain(it.get(HEADER_LEN..)?, own_table));
    Ok(names.collect())
}

fn filtering_chain(message: &[u8], own_table: &str) -> Option<String> {
    let (header, chain) = message.split_at_checked(NFGENMSG_LEN)?;
    let family = match header[0].into() {
        libc::NFPROTO_INET => "inet",
        libc::NFPROTO_IPV4 => "ip",
        libc::NFPROTO_IPV6 => "ip6",
        _ => return None,
    };
    let hook = number(attribute(chain, NFTA_CHAIN_HOOK)?, NFTA_HOOK_HOOKNUM)?;
    // Nothing can jump to a chain on a hook, so each of its uses is one of its rules.
    let filters = number(chain, NFTA_CHAIN_USE)? > 0
        || number(chain, NFTA_CHAIN_POLICY) == Some(libc::NF_DROP);
    let (table, name) = (
        text(chain, NFTA_CHAIN_TABLE)?,
        text(chain, NFTA_CHAIN_NAME)?,
    );
    (hook == libc::NF_INET_FORWARD && filters && table != own_table)
        .then(|| format!("nftables chain {family} {table} {name}"))
}

pub fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let mut attributes = NlasIterator::new(attributes).map_while(Result::ok);
    let found = attributes.find(|it| it.kind() == kind)?;
    let length = found.length().into();
    found.into_inner().get(4..length)
}

fn number(attributes: &[u8], kind: u16) -> Option<i32> {
    Some(i32::from_be_bytes(
        attribute(attributes, kind)?.try_into().ok()?,
    ))
}

fn text(attributes: &[u8], kind: u16) -> Option<String> {
    let bytes = attribute(attributes, kind)?.strip_suffix(&[0])?;
    Some(bytes.escape_ascii().to_string())
}

/// `/proc` shows no rules, only the tables that have been used in this namespace.
fn legacy_tables() -> Result<Vec<String>> {
    let mut found = Vec::new();
    for (tool, file) in [
        ("iptables", "ip_tables_names"),
        ("ip6tables", "ip6_tables_names"),
    ] {
        match fs::read_to_string(format!("/proc/net/{file}")) {
            Ok(tables) if tables.lines().any(|it| it == "filter" || it == "mangle") => {
                found.push(format!("any FORWARD rules of legacy {tool}"));
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(found)
}

fn policy_rules() -> Result<Vec<String>> {
    let request = RouteNetlinkMessage::GetRule(RuleMessage::default());
    let request = holdfast_service::netlink::serialize(request, NLM_F_DUMP, 0);
    let mut found = Vec::new();
    for message in dump(SockProtocol::NetlinkRoute, &request)? {
        match NetlinkMessage::deserialize(&message).map(|it| it.payload) {
            Ok(NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewRule(rule))) => {
                found.extend(policy_rule(&rule));
            }
            other => debug!("skipped a policy rule: {other:?}"),
        }
    }
    Ok(found)
}

fn policy_rule(rule: &RuleMessage) -> Option<String> {
    let command = match rule.header.family {
        AddressFamily::Inet => "ip rule",
        AddressFamily::Inet6 => "ip -6 rule",
        _ => return None,
    };
    let priority = rule.attributes.iter().find_map(|it| match it {
        RuleAttribute::Priority(priority) => Some(*priority),
        _ => None,
    });
    let is_for_vrfs = rule.attributes.contains(&RuleAttribute::L3MDev(true));
    let is_fed = rule
        .attributes
        .iter()
        .any(|it| matches!(it, RuleAttribute::Protocol(by) if u8::from(*by) == RTPROT_PBR));
    (!is_for_vrfs && !is_fed && !is_default(rule))
        .then(|| format!("{command} {}", priority.unwrap_or(0)))
}

/// At any priority, since it is usual to move the local table's rule behind that of the VRFs.
fn is_default(rule: &RuleMessage) -> bool {
    let selects_nothing = |attribute: &RuleAttribute| {
        matches!(
            attribute,
            RuleAttribute::Table(_)
                | RuleAttribute::Priority(_)
                | RuleAttribute::Protocol(_)
                | RuleAttribute::SuppressPrefixLen(u32::MAX)
        )
    };
    let header = &rule.header;
    header.action == RuleAction::ToTable
        && header.table >= libc::RT_TABLE_DEFAULT
        && header.tos == 0
        && header.flags.is_empty()
        && rule.attributes.iter().all(selects_nothing)
}

pub fn open(protocol: SockProtocol) -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    socket::socket(
        socket::AddressFamily::Netlink,
        SockType::Raw,
        flags,
        protocol,
    )
}

/// Linux makes each part of a dump as the one before is read, so this never has to wait.
pub fn dump(protocol: SockProtocol, request: &[u8]) -> Result<Vec<Vec<u8>>> {
    let kernel = open(protocol)?;
    socket::send(kernel.as_raw_fd(), request, MsgFlags::empty())?;
    let (mut datagram, mut messages) = (vec![0; DATAGRAM], Vec::new());
    loop {
        let length = socket::recv(kernel.as_raw_fd(), &mut datagram, MsgFlags::empty())?;
        let mut rest = &datagram[..length];
        while let Ok(header) = NetlinkBuffer::new_checked(rest) {
            let length = header.length() as usize;
            match header.message_type() {
                NLMSG_DONE => return Ok(messages),
                NLMSG_ERROR => bail!("Linux refused the request"),
                _ => messages.push(rest[..length].to_vec()),
            }
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
    }
}
