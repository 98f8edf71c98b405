//! Programs Linux as zebra does: routes at metric 20, over next-hop objects.

mod channel;
mod interfaces;
mod output;
mod request;
mod stale;
mod steering;
mod wrapped;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use holdfast_fpm::{Message, NexthopId};
use holdfast_rib_api::{LinuxStatus, record};
use holdfast_rib_core::{KERNEL_METRIC, Rib};
use holdfast_service::log::Throttle;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use crate::daemon::{Counter, Daemon};
use crate::kernel::{self, Leftovers, Loss};
use channel::{Channel, Refusal};
use output::{BATCH, Output};
use request::Request;
use stale::Stale;
use steering::{MATCHES_DSCP, OwnSteering};

const LOST: &str = "lost the netlink socket that programs Linux";
const NO_RULES: &str = "cannot read Linux's rules";

pub struct Linux {
    /// `None` once the routes have been flushed, so that no batch can follow.
    routes: Arc<Mutex<Option<Channel>>>,
    port: u32,
    /// Apart from `routes`, where it would wait behind a batch.
    interfaces: Channel,
    output: RefCell<Output>,
    throttle: RefCell<Throttle>,
    /// Linux has been found to lack MPLS or SRv6, and the log says so.
    lacks_encapsulation: Cell<bool>,
    pub requests: Counter,
    pub errors: Counter,
    pub repairs: Counter,
    pub swept: Counter,
}

/// The sockets, which are needed before there is a RIB.
pub struct Access {
    routes: Channel,
    interfaces: Channel,
    leftovers: OwnSteering,
}

impl Access {
    pub fn open() -> Result<Self> {
        let open = || Channel::open().context("cannot open a netlink socket");
        let (routes, interfaces) = (open()?, open()?);
        // No object has id 0, and Linux checks the privilege first.
        let probe = [Request::Message(Message::DeleteNexthop(NexthopId(0)))];
        let refusals = routes.run(&probe, Request::encode).context(LOST)?;
        ensure!(
            refusals.iter().all(|(_, it)| it.errno != libc::EPERM),
            "programming Linux takes CAP_NET_ADMIN; run as root, or give --no-kernel"
        );
        // While /proc can still be read.
        LazyLock::force(&MATCHES_DSCP);
        let leftovers = OwnSteering::read().context(NO_RULES)?;
        Ok(Self {
            routes,
            interfaces,
            leftovers,
        })
    }

    pub fn port(&self) -> u32 {
        self.routes.port
    }
}

impl Linux {
    pub fn new(access: Access, leftovers: Leftovers, rib: &mut Rib) -> Self {
        Self {
            port: access.port(),
            routes: Arc::new(Mutex::new(Some(access.routes))),
            interfaces: access.interfaces,
            output: Output::new(Stale(leftovers, access.leftovers), rib).into(),
            throttle: RefCell::default(),
            lacks_encapsulation: Cell::default(),
            requests: Counter::default(),
            errors: Counter::default(),
            repairs: Counter::default(),
            swept: Counter::default(),
        }
    }

    pub fn repair(&self, loss: Loss, rib: &mut Rib) {
        let is_repaired = self.output.borrow_mut().repair(loss, rib);
        self.repairs.add(is_repaired.into());
    }

    pub fn status(&self, daemon: &Daemon) -> LinuxStatus {
        let output = self.output.borrow();
        let backlog = output.backlog(&daemon.rib.borrow()) as u64;
        let sweep_pending = !output.stale.is_empty();
        record!(LinuxStatus {
            backlog,
            in_step: backlog == 0 && (!sweep_pending || daemon.is_restarting()),
            sweep_pending,
            errors: self.errors.get(),
        })
    }

    /// Counts and logs a refusal, and returns the line.
    fn refused(&self, request: impl Display, reason: impl Display) -> String {
        let line = format!("Linux would not {request}: {reason}");
        self.errors.add(1);
        self.throttle.borrow_mut().warn(&line);
        line
    }

    /// `wrapped` has the positions of the requests with labels or segments.
    fn report(
        &self,
        requests: &[Request],
        refusals: &[(usize, Refusal)],
        wrapped: &BTreeSet<usize>,
    ) {
        self.requests.add(requests.len() as u64);
        for (position, refusal) in refusals {
            let request = &requests[*position];
            let is_wrapped = wrapped.contains(position);
            if is_wrapped
                && refusal.errno == libc::EOPNOTSUPP
                && !self.lacks_encapsulation.replace(true)
            {
                warn!(
                    "Linux would not {request}: {refusal}; routes with labels or segments that it refuses go only to the FPM servers, and are not logged again"
                );
            }
            if is_wrapped && self.lacks_encapsulation.get()
                || self.output.borrow().is_retry(request)
            {
                self.errors.add(1);
            } else if !request.is_met_despite(refusal) {
                self.refused(request, refusal);
            }
        }
    }

    /// Deletes all our routes, rules and objects. It asks Linux what it has, which is right however far
    /// the feed had got.
    pub fn flush(&self) -> Result<()> {
        let Some(channel) = self.routes.lock().take() else {
            return Ok(());
        };
        let mut own = Stale(
            kernel::read_own(self.port)?,
            OwnSteering::read().context(NO_RULES)?,
        );
        own.0
            .routes
            .retain(|&(_, metric), _| metric == KERNEL_METRIC);
        while !own.is_empty() {
            let requests = own.sweep(BATCH);
            let refusals = channel.run(&requests, Request::encode).context(LOST)?;
            self.report(&requests, &refusals, &BTreeSet::new());
        }
        Ok(())
    }
}

/// Lowers the priority of the calling thread, on which Linux does the work of its requests. The
/// dataplanes forward the packets, so when CPUs are short they hear of a change first.
pub fn give_way() {
    const NICENESS: i32 = 10;
    if let Err(error) = rustix::process::nice(NICENESS) {
        debug!("cannot lower a thread's priority: {error}");
    }
}

/// Returns only on an error.
pub async fn program(daemon: &Daemon) -> Result<()> {
    let Some(linux) = &daemon.linux else {
        return std::future::pending().await;
    };
    let mut changes = daemon.changes.subscribe();
    loop {
        let requests = next_batch(daemon, linux);
        if requests.is_empty() {
            changes.changed().await?;
            continue;
        }
        linux.output.borrow_mut().in_flight = requests.len();
        let channel = Arc::clone(&linux.routes);
        let job = spawn_blocking(move || {
            let refusals = (channel.lock().as_ref()).map(|it| it.run(&requests, Request::encode));
            (requests, refusals)
        });
        let (requests, refusals) = job.await?;
        let refusals = refusals.context(LOST)?.context(LOST)?;
        let rib = &mut daemon.rib.borrow_mut();
        let wrapped = (linux.output.borrow_mut()).settle_wrapped(&requests, &refusals, rib);
        linux.report(&requests, &refusals, &wrapped);
        linux.output.borrow_mut().settle(&requests, &refusals, rib);
    }
}

fn next_batch(daemon: &Daemon, linux: &Linux) -> Vec<Request> {
    let (mirror, mut output) = (daemon.mirror.borrow(), linux.output.borrow_mut());
    let is_shared = |key| mirror.routes.contains((key, KERNEL_METRIC));
    let requests = output.next_batch(&mut daemon.rib.borrow_mut(), is_shared);
    if !requests.is_empty() || output.stale.is_empty() || daemon.is_restarting() {
        return requests;
    }
    let requests = output.stale.sweep(BATCH);
    linux.swept.add(requests.len() as u64);
    if output.stale.is_empty() {
        let count = linux.swept.get();
        info!("swept {count} routes and next hops of an earlier run from Linux");
    }
    requests
}
