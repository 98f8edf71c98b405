//! Zebra's command lines.

use holdfast_rib_api::{Failure, FailureKind, Reply};
use holdfast_rib_shell::{Command, Extras, LinkDetails, Show};

use super::{Answered, Client, ControlServer, Replies, failure, flush_and_yield};

fn not_accepted(cause: impl ToString) -> Failure {
    failure(FailureKind::Command, cause)
}

impl Client {
    pub(super) async fn run_commands(&mut self, lines: &[String], out: &mut Replies) -> Answered {
        self.server.rib.commit();
        for command in Command::parse_all(&lines.join("\n")).map_err(not_accepted)? {
            match command {
                Command::Show(show) => self.show(show, out).await?,
                Command::Clear(_) => self.server.peers.clear(),
                Command::Configure(lines) => self.configure(&lines, out)?,
            }
        }
        Ok(())
    }

    /// The next chunk waits until the client has taken this one, and until others have had a turn.
    async fn show(&self, mut show: Show, out: &mut Replies) -> Answered {
        let server = &self.server;
        let extras = extras(server);
        show.set_clients(server.zapi.for_show());
        loop {
            let mut text = String::new();
            let more = show.next_chunk(
                &server.rib.borrow(),
                &server.configurator.running(),
                &extras,
                &mut text,
            );
            if !text.is_empty() {
                out.push(&Reply::Text(text))?;
            }
            if !more.map_err(not_accepted)? {
                return Ok(());
            }
            flush_and_yield(out).await?;
        }
    }

    fn configure(&mut self, lines: &str, out: &mut Replies) -> Answered {
        let configurator = &self.server.configurator;
        let edited = configurator.running().edited_in(&mut self.block, lines);
        let (config, warnings) = edited.map_err(not_accepted)?;
        let refusals = configurator.apply(config);
        for warning in warnings.iter().map(ToString::to_string).chain(refusals) {
            out.push(&Reply::Text(format!("% {warning}\n")))?;
        }
        Ok(())
    }
}

fn extras(server: &ControlServer) -> Extras {
    let mirror = server.linux.mirror.borrow();
    let links = mirror.links().iter().map(|(index, link)| {
        let history = mirror.history.get(&index);
        let has_mac = link.has_neighbours();
        let details = LinkDetails {
            flags: link.flags.bits(),
            mtu: link.mtu,
            mac: if has_mac { link.mac.into() } else { Vec::new() },
            link_type: link.link_type,
            kind: link.kind.clone(),
            ups: history.map_or(0, |it| it.ups),
            downs: history.map_or(0, |it| it.downs),
        };
        (index, details)
    });
    Extras {
        links: links.collect(),
        fpm_peers: server.peers.for_show(),
    }
}
