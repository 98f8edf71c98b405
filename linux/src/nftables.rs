//! Reads and changes nftables. `netlink-packet-netfilter` encodes the messages.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, NetlinkPayload};
use netlink_packet_netfilter::nftables::{
    ChainAttribute, ChainMessage, Cmp, DataAttribute, Expressions, Hook, Immediate, Meta,
    NfTablesMessage as Message, Operator, Payload, Register, RuleAttribute, RuleMessage,
    TableAttribute, TableMessage, VerdictAttribute,
};
pub use netlink_packet_netfilter::nftables::{InetHookNumber as HookPoint, MetaKey};
use netlink_packet_netfilter::none::ControlMessage;
use netlink_packet_netfilter::{
    NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily as Family,
};
use nix::sys::socket::{setsockopt, sockopt};
use tracing::warn;

use crate::netlink::{Socket, parse, serialize};

/// The kind of user data that `nft` shows as a comment.
const COMMENT: u8 = 0;
const NFT_FIB_RESULT_ADDRTYPE: u32 = 3;
const NFTA_FIB_F_DADDR: u32 = 2;

/// One expression of a rule. All loads share a register, which the comparisons test.
#[derive(Clone, Copy)]
pub enum Expression<'a> {
    LoadMeta(MetaKey),
    /// Linux's `RTN_*` for the destination.
    LoadAddressType,
    LoadFirstTransportByte,
    Equals(&'a [u8]),
    Differs(&'a [u8]),
    Count,
    Accept,
    Drop,
    Jump(&'a str),
}

impl From<Expression<'_>> for Expressions {
    fn from(expression: Expression) -> Self {
        const REGISTER: Register = Register::Reg1;
        let compare = |operator, value: &[u8]| {
            let value = Cmp::Data(DataAttribute::Value(value.into()));
            Self::Cmp(vec![
                Cmp::SourceRegister(REGISTER),
                Cmp::Op(operator),
                value,
            ])
        };
        let verdict = |code: i32, chain: Option<&str>| {
            let mut verdict = vec![VerdictAttribute::Code((code as u32).into())];
            verdict.extend(chain.map(|it| VerdictAttribute::Chain(it.into())));
            let register = Immediate::DestinationRegister(Register::Verdict);
            Self::Immediate(vec![
                register,
                Immediate::Data(DataAttribute::Verdict(verdict)),
            ])
        };
        // The crate has no types for these. Their arguments are the attributes 1, 2 and so on.
        let untyped = |name: &str, arguments: &[u32]| {
            let encode = |(kind, it): (u16, &u32)| DefaultNla::new(kind, it.to_be_bytes().into());
            Self::Other {
                expression_type: name.into(),
                attributes: (1..).zip(arguments).map(encode).collect(),
            }
        };
        match expression {
            Expression::LoadMeta(key) => {
                Self::Meta(vec![Meta::DestinationRegister(REGISTER), Meta::Key(key)])
            }
            Expression::LoadAddressType => untyped(
                "fib",
                &[REGISTER.into(), NFT_FIB_RESULT_ADDRTYPE, NFTA_FIB_F_DADDR],
            ),
            Expression::LoadFirstTransportByte => Self::Payload(vec![
                Payload::DestinationRegister(REGISTER),
                Payload::Base(libc::NFT_PAYLOAD_TRANSPORT_HEADER as u32),
                Payload::Offset(0),
                Payload::Len(1),
            ]),
            Expression::Equals(value) => compare(Operator::Equal, value),
            Expression::Differs(value) => compare(Operator::NotEqual, value),
            Expression::Count => untyped("counter", &[]),
            Expression::Accept => verdict(libc::NF_ACCEPT, None),
            Expression::Drop => verdict(libc::NF_DROP, None),
            Expression::Jump(chain) => verdict(libc::NFT_JUMP, Some(chain)),
        }
    }
}

fn request(family: Family, message: impl Into<NetfilterMessageInner>, flags: u16) -> Vec<u8> {
    let header = NetfilterHeader::new(family, 0, libc::NFNL_SUBSYS_NFTABLES as u16);
    serialize(NetfilterMessage::new(header, message), flags)
}

fn dump<T>(
    family: Family,
    query: Message,
    read: impl Fn(Family, Message) -> Option<T>,
) -> io::Result<Vec<T>> {
    let (socket, mut found) = (Socket::open(libc::NETLINK_NETFILTER)?, Vec::new());
    socket.request(
        &request(family, query, NLM_F_DUMP),
        |bytes| match parse::<NetfilterMessage>(bytes).map(|it| it.payload) {
            Ok(NetlinkPayload::InnerMessage(it)) => {
                if let NetfilterMessageInner::NfTables(message) = it.inner {
                    found.extend(read(it.header.family, message));
                }
            }
            other => warn!("skipped an nftables message from the kernel: {other:?}"),
        },
    )?;
    Ok(found)
}

/// A chain of one of the IP families.
#[derive(Default)]
pub struct Chain {
    /// As `nft` spells it.
    pub family: &'static str,
    pub table: String,
    pub name: String,
    pub hook: Option<HookPoint>,
    pub drops_by_default: bool,
    /// Its rules, and the jumps to it.
    pub uses: u32,
}

/// These include the chains of iptables-nft.
pub fn chains() -> io::Result<Vec<Chain>> {
    let query = Message::GetChain(ChainMessage { attributes: vec![] });
    dump(Family::Unspec, query, |family, message| {
        let Message::NewChain(message) = message else {
            return None;
        };
        let family = match family {
            Family::Inet => "inet",
            Family::IPv4 => "ip",
            Family::IPv6 => "ip6",
            _ => return None,
        };
        let mut chain = Chain {
            family,
            ..Chain::default()
        };
        for attribute in message.attributes {
            match attribute {
                ChainAttribute::Table(table) => chain.table = table,
                ChainAttribute::Name(name) => chain.name = name,
                ChainAttribute::Policy(it) => chain.drops_by_default = it == libc::NF_DROP as u32,
                ChainAttribute::Use(uses) => chain.uses = uses,
                ChainAttribute::Hook(hook) => {
                    chain.hook = hook.into_iter().find_map(|it| match it {
                        Hook::Number(number) => Some(u32::from(number).into()),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Some(chain)
    })
}

#[derive(Default)]
pub struct Rule {
    pub chain: String,
    pub comment: String,
    handle: u64,
}

/// The rules that have a comment, in a table of the family `inet`.
pub fn commented_rules(table: &str) -> io::Result<Vec<Rule>> {
    let attributes = vec![RuleAttribute::Table(table.into())];
    let query = Message::GetRule(RuleMessage { attributes });
    dump(Family::Inet, query, |_, message| {
        let Message::NewRule(message) = message else {
            return None;
        };
        let mut rule = Rule::default();
        for attribute in message.attributes {
            match attribute {
                RuleAttribute::Chain(chain) => rule.chain = chain,
                RuleAttribute::Handle(handle) => rule.handle = handle,
                RuleAttribute::UserData(data) => {
                    if let [COMMENT, _length, text @ .., 0] = &data[..] {
                        rule.comment = String::from_utf8_lossy(text).into();
                    }
                }
                _ => {}
            }
        }
        (!rule.comment.is_empty()).then_some(rule)
    })
}

/// Changes to a table of the family `inet`, which packets meet all at once. What is added may
/// exist already.
pub struct Transaction<'a> {
    table: &'a str,
    batch: Vec<u8>,
}

impl<'a> Transaction<'a> {
    pub fn new(table: &'a str) -> Self {
        let batch = request(Family::Unspec, ControlMessage::BatchBegin, 0);
        Self { table, batch }
    }

    pub fn add_table(&mut self) {
        let attributes = vec![TableAttribute::Name(self.table.into())];
        self.push(Message::NewTable(TableMessage { attributes }), NLM_F_CREATE);
    }

    pub fn delete_table(&mut self) {
        let attributes = vec![TableAttribute::Name(self.table.into())];
        self.push(Message::DeleteTable(TableMessage { attributes }), 0);
    }

    /// A base chain has a hook, and a priority there.
    pub fn add_chain(&mut self, name: &str, hook: Option<(HookPoint, i32)>) {
        let mut attributes = vec![
            ChainAttribute::Table(self.table.into()),
            ChainAttribute::Name(name.into()),
        ];
        attributes.extend(hook.map(|(point, priority)| {
            ChainAttribute::Hook(vec![
                Hook::Number(point.into()),
                Hook::Priority(priority as u32),
            ])
        }));
        self.push(Message::NewChain(ChainMessage { attributes }), NLM_F_CREATE);
    }

    pub fn flush_chain(&mut self, name: &str) {
        self.push(Message::DeleteRule(self.rule_in(name)), 0);
    }

    /// The comment must be shorter than 254 bytes.
    pub fn append_rule(&mut self, chain: &str, expressions: &[Expression], comment: Option<&str>) {
        let mut rule = self.rule_in(chain);
        let list = expressions.iter().map(|&it| Expressions::from(it).into());
        rule.attributes
            .push(RuleAttribute::Expressions(list.collect()));
        rule.attributes.extend(comment.map(|text| {
            let header = [COMMENT, text.len() as u8 + 1];
            RuleAttribute::UserData([&header, text.as_bytes(), &[0]].concat())
        }));
        self.push(Message::NewRule(rule), NLM_F_CREATE | NLM_F_APPEND);
    }

    pub fn delete_rule(&mut self, rule: &Rule) {
        let mut message = self.rule_in(&rule.chain);
        message.attributes.push(RuleAttribute::Handle(rule.handle));
        self.push(Message::DeleteRule(message), 0);
    }

    fn rule_in(&self, chain: &str) -> RuleMessage {
        let attributes = vec![
            RuleAttribute::Table(self.table.into()),
            RuleAttribute::Chain(chain.into()),
        ];
        RuleMessage { attributes }
    }

    fn push(&mut self, message: Message, flags: u16) {
        self.batch.extend(request(Family::Inet, message, flags));
    }

    pub fn commit(mut self) -> io::Result<()> {
        self.batch
            .extend(request(Family::Unspec, ControlMessage::BatchEnd, 0));
        let socket = Socket::open(libc::NETLINK_NETFILTER)?;
        // In a user namespace this is refused, and the usual buffer holds hundreds of rules.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &self.batch.len());
        Ok(socket.request(&self.batch, |_| ())?)
    }
}
