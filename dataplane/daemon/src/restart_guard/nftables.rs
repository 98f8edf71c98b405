//! The little of nftables' netlink protocol that the restart guard's table takes.

use std::io;
use std::os::fd::AsRawFd;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REQUEST,
    NetlinkBuffer,
};
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, SockProtocol, setsockopt, sockopt};

use crate::filters::{self, attribute};

/// In the family `inet`.
pub const TABLE: &str = "holdfast";

/// Netlink's header, and netfilter's.
const HEADERS_LEN: usize = 20;
const ERROR_CODE: usize = 16;

/// The first attribute of a table, a chain and a rule alike.
const NFTA_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_HANDLE: u16 = 3;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_RULE_USERDATA: u16 = 7;
const NFTA_LIST_ELEM: u16 = 1;
/// The kind of user data that `nft` shows as a comment.
const COMMENT: u8 = 0;

pub const NFT_META_SDIFNAME: i32 = 34;
const NFT_FIB_RESULT_ADDRTYPE: i32 = 3;
const NFTA_FIB_F_DADDR: i32 = 2;

/// Encoded attributes.
type Bytes = Vec<u8>;

fn bytes(kind: u16, value: &[u8]) -> Bytes {
    let attribute = DefaultNla::new(kind, value.into());
    let mut encoded = vec![0; attribute.buffer_len()];
    attribute.emit(&mut encoded);
    encoded
}

fn text(kind: u16, value: &str) -> Bytes {
    bytes(kind, &[value.as_bytes(), &[0]].concat())
}

fn nested(kind: u16, inner: &[Bytes]) -> Bytes {
    bytes(kind | NLA_F_NESTED, &inner.concat())
}

/// Numbers as the attributes 1, 2 and so on, which is how most expressions take their arguments.
fn numbers(values: &[i32]) -> Bytes {
    let numbered = (1..).zip(values);
    numbered
        .flat_map(|(kind, value)| bytes(kind, &value.to_be_bytes()))
        .collect()
}

/// One step of a rule. All loads share a register, which [`Step::Equals`] tests.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    LoadMeta(i32),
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

impl Step<'_> {
    fn encode(self) -> Bytes {
        const REGISTER: i32 = libc::NFT_REG_1;
        let compare = |operator, value| {
            let operand = nested(3, &[bytes(1, value)]);
            ("cmp", [numbers(&[REGISTER, operator]), operand].concat())
        };
        let verdict = |code, chain: Bytes| {
            let data = nested(2, &[nested(2, &[numbers(&[code]), chain])]);
            (
                "immediate",
                [numbers(&[libc::NFT_REG_VERDICT]), data].concat(),
            )
        };
        let (name, arguments) = match self {
            Self::LoadMeta(key) => ("meta", numbers(&[REGISTER, key])),
            Self::LoadAddressType => {
                let arguments = [REGISTER, NFT_FIB_RESULT_ADDRTYPE, NFTA_FIB_F_DADDR];
                ("fib", numbers(&arguments))
            }
            Self::LoadFirstTransportByte => {
                let (base, offset, length) = (libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 1);
                ("payload", numbers(&[REGISTER, base, offset, length]))
            }
            Self::Equals(value) => compare(libc::NFT_CMP_EQ, value),
            Self::Differs(value) => compare(libc::NFT_CMP_NEQ, value),
            Self::Count => ("counter", Vec::new()),
            Self::Accept => verdict(libc::NF_ACCEPT, Vec::new()),
            Self::Drop => verdict(libc::NF_DROP, Vec::new()),
            Self::Jump(chain) => verdict(libc::NFT_JUMP, text(2, chain)),
        };
        nested(NFTA_LIST_ELEM, &[text(1, name), nested(2, &[arguments])])
    }
}

fn message(kind: i32, flags: u16, family: i32, attributes: &[Bytes]) -> Bytes {
    let [high, low] = (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes();
    let own_header = [family as u8, 0, high, low];
    let mut message = [&[0; 16][..], &own_header, &attributes.concat()].concat();
    let length = message.len() as u32;
    let mut header = NetlinkBuffer::new(&mut message);
    header.set_length(length);
    header.set_message_type(kind as u16);
    header.set_flags(NLM_F_REQUEST | flags);
    message
}

fn about_the_table(command: i32, flags: u16, attributes: &[Bytes]) -> Bytes {
    let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | command;
    let attributes = [text(NFTA_TABLE, TABLE), attributes.concat()];
    message(kind, flags, libc::NFPROTO_INET, &attributes)
}

/// A rule of the table that has a comment.
pub struct Rule {
    pub chain: String,
    pub comment: String,
    handle: Vec<u8>,
}

pub fn commented_rules() -> anyhow::Result<Vec<Rule>> {
    let request = about_the_table(libc::NFT_MSG_GETRULE, NLM_F_DUMP, &[]);
    let string = |bytes: &[u8]| Some(String::from_utf8_lossy(bytes.strip_suffix(&[0])?).into());
    let read = |message: &Vec<u8>| {
        let rule = message.get(HEADERS_LEN..)?;
        let comment = attribute(rule, NFTA_RULE_USERDATA)?.strip_prefix(&[COMMENT])?;
        Some(Rule {
            chain: string(attribute(rule, NFTA_RULE_CHAIN)?)?,
            comment: string(comment.get(1..)?)?,
            handle: attribute(rule, NFTA_RULE_HANDLE)?.into(),
        })
    };
    let messages = filters::dump(SockProtocol::NetlinkNetFilter, &request)?;
    Ok(messages.iter().filter_map(read).collect())
}

/// Changes to the table that packets meet all at once. What is added may exist already.
#[derive(Default)]
pub struct Transaction(Bytes);

impl Transaction {
    pub fn add_table(&mut self) {
        self.push(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, &[]);
    }

    pub fn delete_table(&mut self) {
        self.push(libc::NFT_MSG_DELTABLE, 0, &[]);
    }

    /// `hook` is a hook's number and the priority there.
    pub fn add_chain(&mut self, name: &str, hook: Option<[i32; 2]>) {
        let hook = hook.map(|hook| nested(NFTA_CHAIN_HOOK, &[numbers(&hook)]));
        let attributes = [text(NFTA_CHAIN_NAME, name), hook.unwrap_or_default()];
        self.push(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, &attributes);
    }

    pub fn flush_chain(&mut self, name: &str) {
        self.push(libc::NFT_MSG_DELRULE, 0, &[text(NFTA_RULE_CHAIN, name)]);
    }

    /// The comment must be shorter than 254 bytes.
    pub fn append_rule(&mut self, chain: &str, steps: &[Step], comment: Option<&str>) {
        let steps: Vec<_> = steps.iter().map(|step| step.encode()).collect();
        let comment = comment.map(|comment| {
            let header = [COMMENT, comment.len() as u8 + 1];
            bytes(
                NFTA_RULE_USERDATA,
                &[&header, comment.as_bytes(), &[0]].concat(),
            )
        });
        let attributes = [
            text(NFTA_RULE_CHAIN, chain),
            nested(NFTA_RULE_EXPRESSIONS, &steps),
            comment.unwrap_or_default(),
        ];
        self.push(
            libc::NFT_MSG_NEWRULE,
            NLM_F_CREATE | NLM_F_APPEND,
            &attributes,
        );
    }

    pub fn delete_rule(&mut self, rule: &Rule) {
        let chain = text(NFTA_RULE_CHAIN, &rule.chain);
        let handle = bytes(NFTA_RULE_HANDLE, &rule.handle);
        self.push(libc::NFT_MSG_DELRULE, 0, &[chain, handle]);
    }

    fn push(&mut self, command: i32, flags: u16, attributes: &[Bytes]) {
        self.0.extend(about_the_table(command, flags, attributes));
    }

    /// Linux carries it out within the call that sends it, and answers only to refuse.
    pub fn commit(self) -> io::Result<()> {
        let mark = |kind| message(kind, 0, libc::NFPROTO_UNSPEC, &[]);
        let (begin, end) = (libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END);
        let batch = [mark(begin), self.0, mark(end)].concat();
        let kernel = filters::open(SockProtocol::NetlinkNetFilter)?;
        // In a user namespace this is refused, and the usual buffer holds hundreds of rules.
        let _ = setsockopt(&kernel, sockopt::SndBufForce, &batch.len());
        socket::send(kernel.as_raw_fd(), &batch, MsgFlags::empty())?;
        let mut answer = [0; ERROR_CODE + 4];
        match socket::recv(kernel.as_raw_fd(), &mut answer, MsgFlags::empty()) {
            Err(Errno::EAGAIN) => Ok(()),
            Err(error) => Err(error.into()),
            Ok(_) => {
                let [.., a, b, c, d] = answer;
                Err(io::Error::from_raw_os_error(-i32::from_ne_bytes([
                    a, b, c, d,
                ])))
            }
        }
    }
}
