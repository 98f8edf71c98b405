//! Start-up and shutdown. Each part is built here, and given the parts that it uses.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_rib_api::SOCKET_NAME;
use holdfast_rib_shell::Config;
use holdfast_service::privileges::{CapabilitySet, Needs};
use holdfast_service::{ControlSocket, listen};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;
use tokio::time::{MissedTickBehavior, interval};
use tracing::info;

use crate::advertise::Advertiser;
use crate::arguments::Arguments;
use crate::configure::Configurator;
use crate::control::ControlServer;
use crate::fpm::Peers;
use crate::linux::{self, Linux};
use crate::metrics::Exporter;
use crate::report::RequestCounters;
use crate::shared_rib::SharedRib;
use crate::snmp::SubAgent;
use crate::vty::{self, VtyServer};
use crate::zapi::{self, ZapiServer};

pub fn run(arguments: Arguments, config: Config) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.on_thread_start(linux::lower_priority);
    let runtime = runtime.enable_all().build().context("cannot start")?;
    LocalSet::new().block_on(&runtime, serve(arguments, config))
}

async fn serve(mut arguments: Arguments, config: Config) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    // These come first, so that a second daemon fails before it touches a route.
    let control_socket = ControlSocket::bind(&arguments.run_dir, SOCKET_NAME, "holdfast-rib")?;
    let metrics_listener = listen(&mut arguments.metrics_listen, "--metrics-listen")?;
    let vty_socket = vty::open_socket(&arguments).await?;
    let zapi_socket = zapi::open_socket(&arguments).await;

    let (rib, linux) = Linux::open(&linux::Options {
        programs_linux: !arguments.no_kernel,
        receive_buffer: arguments.nl_bufsize,
        max_paths: arguments.ecmp.into(),
        restart_time: Duration::from_secs(arguments.graceful_restart.into()),
    })
    .await?;
    let peers = Rc::new(Peers::new(&rib));
    let snmp = Rc::new(SubAgent::new(&rib, arguments.agentx_socket.clone()));
    let advertiser = Rc::new(Advertiser::open(&rib, &linux.mirror));
    let zapi = Rc::new(ZapiServer::new(
        &arguments,
        &rib,
        &linux.mirror,
        &advertiser,
        &peers,
    ));
    let configurator = Rc::new(Configurator::new(&rib, &linux, &peers, &snmp));
    let requests = Rc::new(RequestCounters::default());
    let control = Rc::new(ControlServer {
        rib: Rc::clone(&rib),
        linux: Rc::clone(&linux),
        peers: Rc::clone(&peers),
        zapi: Rc::clone(&zapi),
        configurator: Rc::clone(&configurator),
        requests: Rc::clone(&requests),
        metrics_listen: arguments.metrics_listen,
    });
    let vty = Rc::new(VtyServer {
        configurator: Rc::clone(&configurator),
        requests: Rc::clone(&requests),
        control_socket: arguments.run_dir.join(SOCKET_NAME),
    });
    let exporter = Rc::new(Exporter {
        rib: Rc::clone(&rib),
        linux: Rc::clone(&linux),
        peers: Rc::clone(&peers),
        zapi: Rc::clone(&zapi),
        advertiser: Rc::clone(&advertiser),
        snmp: Rc::clone(&snmp),
        configurator: Rc::clone(&configurator),
        requests,
    });

    configurator.apply(config);
    needs(&arguments).drop_the_rest();
    holdfast_service::log::limit_rate();
    info!("ready; metrics on {}", arguments.metrics_listen);
    holdfast_service::announce_ready();

    let reload = async {
        while hang_up.recv().await.is_some() {
            configurator.reload(arguments.config.as_deref());
        }
    };
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = reload => {}
        result = linux.follow() => result?,
        result = linux.program() => result?,
        () = snmp.serve() => {}
        () = advertiser.serve() => {}
        () = run_timers(&rib, &linux, &peers) => {}
        () = control.serve(&control_socket) => {}
        () = vty.serve(vty_socket.as_ref()) => {}
        () = zapi.serve(zapi_socket.as_ref()) => {}
        () = exporter.serve(metrics_listener) => {}
    }
    info!("stopping");
    advertiser.stop();
    peers.disconnect();
    match &linux.writer {
        // This blocks, so that no client is told of a change that would then be lost.
        Some(writer) if !arguments.retain => writer.flush(),
        _ => Ok(()),
    }
}

fn needs(arguments: &Arguments) -> Needs<'_> {
    let net_admin = (!arguments.no_kernel).then_some(CapabilitySet::NET_ADMIN);
    Needs {
        capabilities: net_admin.into_iter().collect(),
        writes_in: Some(&arguments.run_dir),
        reads: arguments.config.as_deref(),
    }
}

async fn run_timers(rib: &SharedRib, linux: &Linux, peers: &Peers) {
    let mut ticks = interval(Duration::from_secs(1));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        peers.sample();
        // Another task's `catch_up` can leave a netlink dump due, with no event to wake `follow`.
        linux.catch_up();
        rib.commit();
        rib.borrow_mut().upkeep();
        rib.commit();
    }
}
