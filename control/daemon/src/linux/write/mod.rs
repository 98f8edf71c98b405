//! Programs Linux as zebra does: routes at metric 20, over next-hop objects.

mod encap;
mod interfaces;
mod output;
mod request;
mod rules_and_labels;
mod stale;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use holdfast_fpm::{Message, NexthopId};
use holdfast_linux::{Refusal, Socket};
use holdfast_rib_api::{LinuxStatus, record};
use holdfast_rib_core::{KERNEL_METRIC, Rib};
use holdfast_rib_shell::InterfaceConfig;
use holdfast_service::log::Throttle;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use crate::linux::read::{self, Leftovers, Loss, Mirror};
use crate::report::Counter;
use crate::shared_rib::SharedRib;
use output::{BATCH, Output};
use request::Request;
use rules_and_labels::{MATCHES_DSCP, RulesAndLabels};
use stale::Stale;

const LOST: &str = "lost the netlink socket that programs Linux";
const NO_RULES: &str = "cannot read Linux's rules";

pub struct Writer {
    /// `None` once the routes have been flushed, so that no batch can follow.
    routes: Arc<Mutex<Option<Socket>>>,
    port: u32,
    /// Apart from `routes`, where it would wait behind a batch.
    interfaces: Socket,
    /// The `interface` blocks in force, for links that appear later.
    interface_configs: RefCell<BTreeMap<String, InterfaceConfig>>,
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
    routes: Socket,
    interfaces: Socket,
    leftovers: RulesAndLabels,
}

impl Access {
    pub fn open() -> Result<Self> {
        let open = || Socket::route().context("cannot open a netlink socket");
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
        let leftovers = RulesAndLabels::read().context(NO_RULES)?;
        Ok(Self {
            routes,
            interfaces,
            leftovers,
        })
    }

    pub fn port(&self) -> u32 {
        self.routes.port()
    }
}

impl Writer {
    pub fn new(access: Access, leftovers: Leftovers, rib: &mut Rib) -> Self {
        let stale = Stale {
            leftovers,
            rules_and_labels: access.leftovers,
        };
        Self {
            port: access.routes.port(),
            routes: Arc::new(Mutex::new(Some(access.routes))),
            interfaces: access.interfaces,
            output: Output::new(stale, rib).into(),
            interface_configs: RefCell::default(),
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

    pub fn status(&self, rib: &SharedRib) -> LinuxStatus {
        let output = self.output.borrow();
        let backlog = output.backlog(&rib.borrow()) as u64;
        let sweep_pending = !output.stale.is_empty();
        record!(LinuxStatus {
            backlog,
            in_step: backlog == 0 && (!sweep_pending || rib.is_restarting()),
            sweep_pending,
            errors: self.errors.get(),
        })
    }

    /// Returns only on an error.
    pub async fn run(&self, rib: &SharedRib, mirror: &RefCell<Mirror>) -> Result<()> {
        let mut changes = rib.subscribe();
        loop {
            let requests = self.next_batch(rib, &mirror.borrow());
            if requests.is_empty() {
                changes.changed().await?;
                continue;
            }
            self.output.borrow_mut().in_flight = requests.len();
            let socket = Arc::clone(&self.routes);
            let job = spawn_blocking(move || {
                let refusals =
                    (socket.lock().as_ref()).map(|it| it.run(&requests, Request::encode));
                (requests, refusals)
            });
            let (requests, refusals) = job.await?;
            let refusals = refusals.context(LOST)?.context(LOST)?;
            let rib = &mut rib.borrow_mut();
            let with_encap = (self.output.borrow_mut()).settle_encap(&requests, &refusals, rib);
            self.report(&requests, &refusals, &with_encap);
            self.output.borrow_mut().settle(&requests, &refusals, rib);
        }
    }

    fn next_batch(&self, rib: &SharedRib, mirror: &Mirror) -> Vec<Request> {
        let mut output = self.output.borrow_mut();
        let is_shared = |key| mirror.routes.contains((key, KERNEL_METRIC));
        let requests = output.next_batch(&mut rib.borrow_mut(), is_shared);
        if !requests.is_empty() || output.stale.is_empty() || rib.is_restarting() {
            return requests;
        }
        let requests = output.stale.sweep(BATCH);
        self.swept.add(requests.len() as u64);
        if output.stale.is_empty() {
            let count = self.swept.get();
            info!("swept {count} routes and next hops of an earlier run from Linux");
        }
        requests
    }

    /// Counts and logs a refusal, and returns the line.
    fn refused(&self, request: impl Display, reason: impl Display) -> String {
        let line = format!("Linux would not {request}: {reason}");
        self.errors.add(1);
        self.throttle.borrow_mut().warn(&line);
        line
    }

    /// `with_encap` has the positions of the requests with labels or segments.
    fn report(
        &self,
        requests: &[Request],
        refusals: &[(usize, Refusal)],
        with_encap: &BTreeSet<usize>,
    ) {
        self.requests.add(requests.len() as u64);
        for (position, refusal) in refusals {
            let request = &requests[*position];
            let has_encap = with_encap.contains(position);
            if has_encap
                && refusal.errno == libc::EOPNOTSUPP
                && !self.lacks_encapsulation.replace(true)
            {
                warn!(
                    "Linux would not {request}: {refusal}; routes with labels or segments that it refuses go only to the FPM servers, and are not logged again"
                );
            }
            if has_encap && self.lacks_encapsulation.get() || self.output.borrow().is_retry(request)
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
        let Some(socket) = self.routes.lock().take() else {
            return Ok(());
        };
        let mut own = Stale {
            leftovers: read::read_own(self.port)?,
            rules_and_labels: RulesAndLabels::read().context(NO_RULES)?,
        };
        own.leftovers
            .routes
            .retain(|&(_, metric), _| metric == KERNEL_METRIC);
        while !own.is_empty() {
            let requests = own.sweep(BATCH);
            let refusals = socket.run(&requests, Request::encode).context(LOST)?;
            self.report(&requests, &refusals, &BTreeSet::new());
        }
        Ok(())
    }
}

/// Lowers the priority of the calling thread, on which Linux does the work of its requests. The
/// dataplanes forward the packets, so when CPUs are short they hear of a change first.
pub fn lower_priority() {
    const NICENESS: i32 = 10;
    if let Err(error) = rustix::process::nice(NICENESS) {
        debug!("cannot lower a thread's priority: {error}");
    }
}
