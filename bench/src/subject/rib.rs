//! The shipped `holdfast-rib`, fed through its control socket.

use std::io::{self, BufRead, BufReader};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use holdfast_fpm::{Family, IfIndex, Message, NexthopKind};
use holdfast_rib_api::{
    Client, NexthopSpec, PathSpec, Reply, Request, RouteSpec, SOCKET_NAME, record,
};
use holdfast_tests::{DEADLINE, HoldfastRib, Holdfastd, Netns, wait_within};
use ipnet::IpNet;

use super::daemon::EGRESS;
use crate::workload::network;

/// Linux takes about half a minute for a full table.
const LINUX_DEADLINE: Duration = DEADLINE.saturating_mul(5);

pub struct Rib {
    pub daemon: HoldfastRib,
    pub input: UnixStream,
    control: Client,
    /// Ends with the first answer that is not a success.
    answers: JoinHandle<io::Result<Option<String>>>,
}

impl Rib {
    /// Starts it, and gives it the workload's groups as plain ones, which is all that zebra has.
    pub fn start(router: &Netns, dataplane: &Holdfastd, flags: &str) -> Result<Self> {
        let daemon = HoldfastRib::builder(router).feeding(dataplane);
        let daemon = daemon.flags(flags).start();
        let mut control = Client::connect(daemon.run_dir())?;
        for message in network::nexthop_messages(IfIndex::default()) {
            control.collect(&Request::AddNexthop(nexthop_spec(message)?))?;
        }
        let input = UnixStream::connect(daemon.run_dir().join(SOCKET_NAME))?;
        let (done, replies) = (serde_json::to_string(&Reply::Done)?, input.try_clone()?);
        let answers = std::thread::spawn(move || {
            let mut lines = BufReader::new(replies).lines();
            let other = lines.find(|line| !line.as_ref().is_ok_and(|line| *line == done));
            other.transpose()
        });
        Ok(Self {
            daemon,
            input,
            control,
            answers,
        })
    }

    pub fn wait_for_linux(&mut self) -> Result<()> {
        wait_for_linux(&mut self.control)
    }

    /// Ends it without the flush of Linux, and requires that it took every route.
    pub fn finish(self) -> Result<()> {
        self.input.shutdown(Shutdown::Both)?;
        let answers = self.answers.join();
        match answers.map_err(|_| anyhow!("the reader of answers panicked"))?? {
            Some(answer) => bail!("holdfast-rib answered {answer}"),
            None => Ok(()),
        }
    }
}

/// Waits until Linux has answered every change, and requires that it refused none.
pub fn wait_for_linux(control: &mut Client) -> Result<()> {
    let status = wait_within(LINUX_DEADLINE, "Linux has the table", || {
        match control.status() {
            Ok(status) if !status.is_in_step() => Err(format!("{status:?}")),
            settled => Ok(settled),
        }
    })?;
    let refused = status.linux.map_or(0, |linux| linux.errors);
    ensure!(refused == 0, "Linux refused {refused} requests");
    Ok(())
}

pub fn put_route(out: &mut Vec<u8>, (prefix, group): (IpNet, usize)) {
    let request = Request::AddRoute(record!(RouteSpec {
        to: Some(prefix),
        nhid: Some(network::group_id(Family::of(prefix.addr()), group)),
    }));
    serde_json::to_writer(&mut *out, &request).expect("a request is plain data");
    out.push(b'\n');
}

fn nexthop_spec(message: Message) -> Result<NexthopSpec> {
    let Message::NewNexthop(nexthop) = message else {
        bail!("{message:?} is no next hop");
    };
    let mut spec = record!(NexthopSpec {
        id: Some(nexthop.id)
    });
    match nexthop.kind {
        NexthopKind::Group(group) => spec.group = group.members,
        NexthopKind::Blackhole => spec.blackhole = true,
        NexthopKind::Path(path) => {
            spec.path = record!(PathSpec {
                via: path.gateway,
                dev: Some(EGRESS.into())
            });
        }
    }
    Ok(spec)
}
