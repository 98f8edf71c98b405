//! Start-up and shutdown, and the state that the main thread's tasks share.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use holdfast_api::{FpmStats, SOCKET_NAME};
use holdfast_fib::Fib;
use holdfast_forward::Pipeline;
use holdfast_ports::{PortSpec, Ports};
use holdfast_service::privileges::{Capability, Needs};
use holdfast_service::{ControlSocket, listen};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;
use tokio::task::LocalSet;
use tracing::info;

use crate::config::{Config, Source};
use crate::flows::{self, Flows};
use crate::kernel::{self, Mirror, Monitor};
use crate::reload::{self, PortSet, Reloads};
use crate::slow_path::{self, Punts, SlowPath};
use crate::workers::{Worker, Workers};
use crate::writer::{Clock, Writer};
use crate::{control, filters, fpm, gap, metrics, state, watchdog};

pub struct Daemon {
    /// Its listen addresses are the ones that were bound.
    pub config: Config,
    pub clock: Clock,
    pub writer: Writer,
    /// These two come before `ports`, which must outlive the flows and the workers' queues.
    pub flows: Flows,
    pub workers: Workers,
    pub ports: PortSet,
    pub reloads: Reloads,
    pub mirror: RefCell<Mirror>,
    pub monitor: Monitor,
    pub links_changed: Notify,
    pub punts: Arc<Punts>,
    pub slow_path: RefCell<SlowPath>,
    /// The part that is known before frames reach the writer.
    pub fpm_stats: RefCell<FpmStats>,
}

pub fn run(source: Source) -> Result<()> {
    let config = Config::load(&source)?;
    let reloads = Reloads::new(source, &config);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().context("cannot start")?;
    LocalSet::new().block_on(&runtime, serve(config, reloads))
}

/// With ports, what it takes to attach to an interface that is replaced.
fn needs(daemon: &Daemon) -> Needs<'_> {
    use Capability::{Bpf, IpcLock, NetAdmin, NetRaw, Perfmon, SysAdmin};
    let (config, mut capabilities) = (&daemon.config, Vec::new());
    if !config.ports.is_empty() {
        capabilities.extend([NetAdmin, NetRaw, Bpf, Perfmon, IpcLock]);
    }
    if config.ports.iter().any(PortSpec::needs_sys_admin) {
        capabilities.push(SysAdmin);
    }
    Needs {
        capabilities,
        writes_in: Some(&config.run_dir),
        reads: daemon.reloads.file(),
    }
}

async fn serve(mut config: Config, reloads: Reloads) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hang_up = signal(SignalKind::hangup())?;
    config.check_host()?;
    // These come before the ports, so that a second daemon fails before it touches an interface.
    let control_socket = ControlSocket::bind(&config.run_dir, SOCKET_NAME, "holdfastd")?;
    let fpm_listener = listen(&mut config.fpm_listen, "--fpm-listen")?;
    let metrics_listener = listen(&mut config.metrics_listen, "--metrics-listen")?;

    let saved = state::load(&mut config);
    let clock = Clock::start();
    let no_memory = "cannot reserve 2.5 GB of address space for the tables; raise `ulimit -v`";
    let mut fib = Fib::new(&config.policy).context(no_memory)?;
    let (ports, queues) =
        Ports::open_with_spare(&config.ports, &config.port_options, config.spare_ports)?;
    let crew = config.cpus.iter().zip(queues).map(|(&cpu, queues)| {
        let pipeline = Pipeline::new(fib.reader().context(no_memory)?, config.simd);
        Ok(Worker {
            cpu,
            queues,
            pipeline,
            real_time: config.real_time,
        })
    });
    let crew = crew.collect::<Result<_>>()?;
    let longest = ports.info().iter().map(|port| port.max_frame).max();
    let punts = Arc::new(Punts::new(longest.unwrap_or(0), config.icmp)?);
    let workers = Workers::spawn(crew, &punts, clock)?;

    let daemon = Rc::new(Daemon {
        clock,
        writer: Writer::spawn(fib, clock, &config)?,
        flows: Flows::spawn(&ports)?,
        workers,
        mirror: Mirror::new(config.tables.clone()).into(),
        monitor: Monitor::open(kernel::FOLLOWED)
            .context("cannot follow the kernel's links over netlink")?,
        links_changed: Notify::new(),
        punts,
        slow_path: SlowPath::open(!config.ports.is_empty())?.into(),
        fpm_stats: fpm::empty_stats().into(),
        ports: PortSet::new(ports),
        reloads,
        config,
    });
    kernel::synchronise(&daemon).await?;
    let saver = state::resume(&daemon, saved).await;
    daemon.workers.release();
    gap::apply(&daemon)?;
    for port in daemon.ports.info() {
        info!(
            "port {}: {}, {}, {} queues",
            port.name, port.kind, port.mode, port.queues
        );
    }
    if !daemon.config.ports.is_empty() {
        filters::warn_if_any();
    }
    needs(&daemon).drop_the_rest();
    watchdog::start(&daemon)?;
    holdfast_service::log::limit_rate();
    info!("ready; FPM on {}", daemon.config.fpm_listen);
    holdfast_service::announce_ready();

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        () = reload::serve(&daemon, hang_up) => {}
        result = kernel::follow(&daemon) => result?,
        result = slow_path::serve(&daemon) => result?,
        () = kernel::keep_neighbours_fresh(&daemon) => {}
        () = flows::keep_in_step(&daemon) => {}
        () = gap::keep(&daemon) => {}
        () = fpm::serve(&daemon, fpm_listener) => {}
        () = control::serve(&daemon, &control_socket) => {}
        () = metrics::serve(&daemon, metrics_listener) => {}
    }
    info!("stopping");
    saver.finish().await;
    Ok(())
}
