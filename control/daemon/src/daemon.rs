//! Start-up and shutdown, and the state that the tasks share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdfast_rib_api::SOCKET_NAME;
use holdfast_rib_core::{Options, Rib};
use holdfast_rib_shell::{Config, Services};
use holdfast_service::log::Throttle;
use holdfast_service::netlink::Monitor;
use holdfast_service::privileges::{Capability, Needs};
use holdfast_service::{ControlSocket, listen};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::LocalSet;
use tokio::time::{MissedTickBehavior, interval};
use tracing::info;

use crate::advertise::{self, Advertiser};
use crate::arguments::Arguments;
use crate::fpm::Peers;
use crate::kernel::{self, Mirror};
use crate::linux::{self, Access, Linux};
use crate::{configure, control, metrics, snmp, vty, zapi};

pub struct Daemon {
    /// Its listen address is the one that was bound.
    pub arguments: Arguments,
    pub started: Instant,
    pub rib: RefCell<Rib>,
    pub config: RefCell<Config>,
    pub services: watch::Sender<Services>,
    pub snmp: snmp::State,
    pub advertiser: Advertiser,
    pub zapi: zapi::State,
    pub monitor: Monitor,
    pub mirror: RefCell<Mirror>,
    /// `None` under `--no-kernel`.
    pub linux: Option<Linux>,
    pub peers: RefCell<Peers>,
    pub counters: Counters,
    pub throttle: RefCell<Throttle>,
    /// Wakes the outputs.
    pub changes: watch::Sender<()>,
}

#[derive(Default)]
pub struct Counter(Cell<u64>);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.set(self.0.get() + count);
    }

    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

#[derive(Default)]
pub struct Counters {
    pub requests: Counter,
    pub failed_requests: Counter,
    pub reloads: Counter,
    pub failed_reloads: Counter,
}

impl Daemon {
    /// Works out what the inputs so far have changed, and wakes the outputs.
    pub fn commit(&self) {
        let mut rib = self.rib.borrow_mut();
        rib.set_time(self.started.elapsed());
        rib.process();
        self.changes.send_replace(());
    }

    /// Under `-K`, an earlier run's routes are still being kept.
    pub fn is_restarting(&self) -> bool {
        self.started.elapsed().as_secs() < self.arguments.graceful_restart.into()
    }
}

pub fn run(arguments: Arguments, config: Config, services: Services) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.on_thread_start(linux::give_way);
    let runtime = runtime.enable_all().build().context("cannot start")?;
    LocalSet::new().block_on(&runtime, serve(arguments, config, services))
}

async fn serve(mut arguments: Arguments, config: Config, services: Services) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    // These come first, so that a second daemon fails before it touches a route.
    let control_socket = ControlSocket::bind(&arguments.run_dir, SOCKET_NAME, "holdfast-rib")?;
    let metrics_listener = listen(&mut arguments.metrics_listen, "--metrics-listen")?;
    let vty_socket = vty::open_socket(&arguments).await?;
    let zapi_socket = zapi::open_socket(&arguments).await;

    let daemon = Rc::new(start(arguments).await?);
    configure::apply(&daemon, config, services);
    needs(&daemon.arguments).drop_the_rest();
    holdfast_service::log::limit_rate();
    info!("ready; metrics on {}", daemon.arguments.metrics_listen);
    holdfast_service::announce_ready();

    let reload = async {
        while hang_up.recv().await.is_some() {
            configure::reload(&daemon);
        }
    };
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = reload => {}
        result = kernel::follow(&daemon) => result?,
        result = linux::program(&daemon) => result?,
        () = snmp::serve(&daemon) => {}
        () = advertise::serve(&daemon) => {}
        () = keep_time(&daemon) => {}
        () = control::serve(&daemon, &control_socket) => {}
        () = vty::serve(&daemon, vty_socket.as_ref()) => {}
        () = zapi::serve(&daemon, zapi_socket.as_ref()) => {}
        () = metrics::serve(&daemon, metrics_listener) => {}
    }
    info!("stopping");
    advertise::stop(&daemon);
    daemon.peers.borrow_mut().disconnect();
    match &daemon.linux {
        // This blocks, so that no client is told of a change that would then be lost.
        Some(linux) if !daemon.arguments.retain => linux.flush(),
        _ => Ok(()),
    }
}

fn needs(arguments: &Arguments) -> Needs<'_> {
    Needs {
        capabilities: Vec::from_iter((!arguments.no_kernel).then_some(Capability::NetAdmin)),
        writes_in: Some(&arguments.run_dir),
        reads: arguments.config.as_deref(),
    }
}

/// Returns once the RIB has all of Linux's state.
async fn start(arguments: Arguments) -> Result<Daemon> {
    let access = (!arguments.no_kernel).then(Access::open).transpose()?;
    let own_port = access.as_ref().map(Access::port);
    let monitor = kernel::open_monitor(own_port, arguments.nl_bufsize)?;
    let mut mirror = Mirror::new(own_port);
    while !monitor.is_synchronised() {
        mirror.apply(monitor.events().await.context(kernel::LOST)?);
    }
    let leftovers = mirror.take_leftovers();
    let mut rib = Rib::new(Options {
        max_paths: arguments.ecmp.into(),
        first_id: mirror.objects.first_free_id(),
    });
    let linux = access.map(|access| Linux::new(access, leftovers, &mut rib));
    let daemon = Daemon {
        arguments,
        started: Instant::now(),
        rib: rib.into(),
        config: RefCell::default(),
        services: watch::Sender::default(),
        snmp: snmp::State::default(),
        advertiser: Advertiser::open(),
        zapi: zapi::State::default(),
        monitor,
        mirror: mirror.into(),
        linux,
        peers: RefCell::default(),
        counters: Counters::default(),
        throttle: RefCell::default(),
        changes: watch::Sender::new(()),
    };
    kernel::publish(&daemon);
    Ok(daemon)
}

async fn keep_time(daemon: &Daemon) {
    let mut ticks = interval(Duration::from_secs(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        daemon.peers.borrow().sample();
        // A client's catching up can leave a dump unasked for, with no event to wake the follower.
        kernel::catch_up(daemon);
        daemon.commit();
        daemon.rib.borrow_mut().upkeep();
        daemon.commit();
    }
}
