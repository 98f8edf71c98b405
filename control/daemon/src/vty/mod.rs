//! Zebra's vty socket, where FRR's `vtysh` and `watchfrr` look for it.
//!
//! A request is a command and a NUL. The answer is text, three NULs and a status.

mod draft;
mod line;
mod socket;

use std::io;
use std::path::PathBuf;
use std::rc::Rc;

use holdfast_rib_api::{Reply, Request};
use holdfast_rib_shell::Command;
use holdfast_service::clients::{Activity, Clients, Listener, linger};
use holdfast_service::rpc::encode;
use holdfast_service::text::escape_lines;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::configure::Configurator;
use crate::report::RequestCounters;
use crate::socket_file::SocketFile;
use draft::Draft;
use line::Line;
pub use socket::open_socket;

/// Eight times vtysh's own limit.
const MAX_REQUEST: u64 = 64 << 10;

const CANNOT_SAVE: &str = "holdfast-rib does not write its own file; with \
    `service integrated-vtysh-config`, vtysh saves its configuration in frr.conf";

/// FRR's numbers. vtysh goes on after a warning, and exits with 0.
#[derive(Clone, Copy)]
enum Status {
    Success = 0,
    Warning = 1,
    NoSuchCommand = 2,
    ConfigurationFailed = 13,
}

fn ending(status: Status) -> [u8; 4] {
    [0, 0, 0, status as u8]
}

pub struct VtyServer {
    pub configurator: Rc<Configurator>,
    pub requests: Rc<RequestCounters>,
    pub control_socket: PathBuf,
}

impl VtyServer {
    pub async fn serve(self: &Rc<Self>, socket: Option<&SocketFile>) {
        let Some(socket) = socket else {
            return std::future::pending().await;
        };
        let mut clients = Clients::new(Listener::Control, |reason| {
            let ending = String::from_iter(ending(Status::Warning).map(char::from));
            format!("% {reason}\n{ending}")
        });
        loop {
            clients.admit(socket.accept().await, |stream, activity| {
                let client = Client {
                    stream: BufReader::new(stream),
                    activity,
                    server: Rc::clone(self),
                    draft: Draft::default(),
                };
                client.converse()
            });
        }
    }
}

struct Client {
    server: Rc<VtyServer>,
    stream: BufReader<UnixStream>,
    activity: Activity,
    draft: Draft,
}

impl Client {
    async fn converse(mut self) -> io::Result<()> {
        let outcome = self.answer_all().await;
        // These lines were acknowledged, so they count although their file broke off.
        if let Err(cause) = self.draft.end_file(&self.server.configurator) {
            tracing::warn!("cannot apply what vtysh had sent when it left: {cause}");
        }
        outcome
    }

    async fn answer_all(&mut self) -> io::Result<()> {
        loop {
            let mut request = Vec::new();
            let mut limited = (&mut self.stream).take(MAX_REQUEST);
            let length = limited.read_until(0, &mut request).await?;
            let Some(command) = request.strip_suffix(&[0]) else {
                if length as u64 == MAX_REQUEST {
                    let reason = Listener::Control.refuse_request("64 KiB");
                    let status = self.fail(&reason, Status::Warning).await?;
                    self.stream.write_all(&ending(status)).await?;
                    linger(&mut self.stream).await;
                }
                return Ok(());
            };
            self.activity.note();
            let status = match str::from_utf8(command) {
                Ok(command) => self.answer(command.trim()).await?,
                Err(_) => self.fail("the line is not UTF-8", Status::Warning).await?,
            };
            self.stream.write_all(&ending(status)).await?;
            tokio::task::yield_now().await;
        }
    }

    async fn answer(&mut self, command: &str) -> io::Result<Status> {
        let edited = match Line::classify(command) {
            Line::Irrelevant => return Ok(Status::Success),
            Line::Echo(text) => {
                self.print(&format!("{text}\n")).await?;
                return Ok(Status::Success);
            }
            Line::Save => return self.fail(CANNOT_SAVE, Status::Warning).await,
            Line::RunningConfig => return self.ask("show running-config", line::is_merged).await,
            Line::Query => return self.ask(command, |_| true).await,
            Line::StartOfFile => self.draft.start_file(&self.server.configurator),
            Line::EndOfFile => self.draft.end_file(&self.server.configurator),
            Line::Edit(line) => self.draft.edit(&self.server.configurator, line),
        };
        self.server.requests.count(edited.is_err());
        match edited {
            Ok(warnings) => {
                for warning in warnings {
                    self.print(&format!("% {warning}\n")).await?;
                }
                Ok(Status::Success)
            }
            Err(cause) => self.fail(&cause, Status::ConfigurationFailed).await,
        }
    }

    async fn ask(&mut self, command: &str, keep: fn(&str) -> bool) -> io::Result<Status> {
        match self.relay(command, keep).await? {
            Err(cause) if !line::is_for_others_too(command) => {
                let status =
                    Command::parse(command).map_or(Status::NoSuchCommand, |_| Status::Warning);
                self.fail(&cause, status).await
            }
            _ => Ok(Status::Success),
        }
    }

    /// Asks the control socket, so that both give one answer, at the pace at which vtysh reads it.
    async fn relay(
        &mut self,
        command: &str,
        keep: fn(&str) -> bool,
    ) -> io::Result<Result<(), String>> {
        let path = &self.server.control_socket;
        let mut control = match UnixStream::connect(path).await {
            Ok(control) => control,
            Err(error) => return Ok(Err(format!("cannot reach {}: {error}", path.display()))),
        };
        let mut request = Vec::new();
        encode(&Request::Commands(vec![command.into()]), &mut request)?;
        control.write_all(&request).await?;
        let mut replies = BufReader::new(control).lines();
        while let Some(reply) = replies.next_line().await? {
            match serde_json::from_str(&reply) {
                Ok(Reply::Text(text)) => {
                    let kept = text.split_inclusive('\n').filter(|line| keep(line));
                    self.print(&String::from_iter(kept)).await?;
                }
                Ok(Reply::Done) => return Ok(Ok(())),
                Ok(Reply::Error(failure)) => return Ok(Err(failure.message)),
                _ => break,
            }
        }
        Ok(Err("the answer broke off, as too many clients wait".into()))
    }

    async fn fail(&mut self, cause: &str, status: Status) -> io::Result<Status> {
        self.print(&format!("% {cause}\n")).await.map(|()| status)
    }

    /// The escapes also keep NULs out, which would end the answer.
    async fn print(&mut self, text: &str) -> io::Result<()> {
        self.stream.write_all(escape_lines(text).as_bytes()).await?;
        self.activity.note();
        Ok(())
    }
}
