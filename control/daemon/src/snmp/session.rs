//! One session with the master, from its opening to whatever ends it.

use std::convert::Infallible;

use anyhow::{Context, Result, bail, ensure};
use holdfast_rib_core::Rib;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::time::timeout;
use tracing::info;

use super::pdu::{self, HEADER_SIZE, Header, Oid, Value, error, kind};
use super::{MASTER_TIMEOUT, SubAgent, mib};

/// The lower number wins, and snmpd's own tables have 127.
const PRIORITY: u8 = 100;
/// How long the master is to wait for an answer. Reloading a large file takes a while.
const TIMEOUT_SECONDS: u8 = 10;
const SILENT: &str = "the master does not answer";

struct Connection<S>(BufReader<S>);

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    async fn send(&mut self, pdu: &[u8]) -> Result<()> {
        let sent = timeout(MASTER_TIMEOUT, self.0.write_all(pdu)).await;
        Ok(sent.context("the master does not read")??)
    }

    /// `None` if the master has been silent for long.
    async fn receive(&mut self) -> Result<Option<(Header, Vec<u8>)>> {
        let Ok(first) = timeout(MASTER_TIMEOUT, self.0.fill_buf()).await else {
            return Ok(None);
        };
        ensure!(!first?.is_empty(), "the master closed the connection");
        let whole = async {
            let mut head = [0; HEADER_SIZE];
            self.0.read_exact(&mut head).await?;
            let (header, length) = Header::decode(&head)?;
            let mut payload = vec![0; length];
            self.0.read_exact(&mut payload).await?;
            Ok(Some((header, payload)))
        };
        timeout(MASTER_TIMEOUT, whole).await.context(SILENT)?
    }
}

pub async fn run(
    agent: &SubAgent,
    stream: impl AsyncRead + AsyncWrite + Unpin,
) -> Result<Infallible> {
    let mut master = Connection(BufReader::new(stream));
    let open = pdu::open("holdfast-rib", TIMEOUT_SECONDS);
    master.send(&open).await?;
    let (opened, payload) = master.receive().await?.context(SILENT)?;
    check_response(opened, &payload)?;

    let (mut packet, mut unanswered) = (1_u32, 0_u32);
    for subtree in mib::subtrees() {
        (packet, unanswered) = (packet + 1, unanswered + 1);
        let register = pdu::register(opened.session, packet, &subtree, PRIORITY);
        master.send(&register).await?;
    }
    loop {
        let Some((header, payload)) = master.receive().await? else {
            ensure!(unanswered == 0, SILENT);
            (packet, unanswered) = (packet.wrapping_add(1), 1);
            master.send(&pdu::ping(opened.session, packet)).await?;
            continue;
        };
        match header.kind {
            kind::RESPONSE => {
                check_response(header, &payload)?;
                unanswered = unanswered.saturating_sub(1);
                if unanswered == 0 && !agent.is_registered.replace(true) {
                    info!("serving IP-FORWARD-MIB through {}", agent.master);
                }
            }
            kind::CLOSE => bail!("the master closed the session"),
            kind::CLEANUP_SET => {}
            _ => {
                agent.rib.commit();
                let answer = answer(&agent.rib.borrow(), header, &payload);
                agent.requests.add(1);
                agent.refused_requests.add(answer.is_err().into());
                let response = match answer {
                    Ok(bindings) => pdu::response(header, error::NONE, &bindings),
                    Err(code) => pdu::response(header, code, &[]),
                };
                master.send(&response).await?;
                tokio::task::yield_now().await;
            }
        }
    }
}

fn check_response(header: Header, payload: &[u8]) -> Result<()> {
    ensure!(
        header.kind == kind::RESPONSE,
        "the master spoke out of turn"
    );
    let mut reader = header.reader(payload);
    let (_uptime, code) = (reader.u32()?, reader.u16()?);
    match code {
        error::NONE => Ok(()),
        error::DUPLICATE_REGISTRATION => bail!("another sub-agent serves IP-FORWARD-MIB"),
        _ => bail!("the master refused with AgentX error {code}"),
    }
}

/// The error is AgentX's code.
pub fn answer(rib: &Rib, header: Header, payload: &[u8]) -> Result<Vec<(Oid, Value)>, u16> {
    let mut reader = header.reader(payload);
    let bindings = match header.kind {
        _ if header.has_context() => return Err(error::UNSUPPORTED_CONTEXT),
        kind::GET => (reader.ranges()).map(|all| all.iter().map(|it| mib::get(rib, it)).collect()),
        kind::GET_NEXT => (reader.ranges()).map(|all| mib::get_bulk(rib, all, 0, 1)),
        kind::GET_BULK => reader.u16().and_then(|once| {
            let times = reader.u16()?;
            Ok(mib::get_bulk(rib, reader.ranges()?, once, times))
        }),
        kind::TEST_SET => return Err(error::NOT_WRITABLE),
        _ => return Err(error::PROCESSING),
    };
    bindings.map_err(|_| error::PARSE)
}
