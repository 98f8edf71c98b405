//! Start-up and shutdown. This is where each task and thread gets its handles.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use holdfast_api::SOCKET_NAME;
use holdfast_fib::Fib;
use holdfast_forward::Pipeline;
use holdfast_ports::{PortSpec, Ports, WorkerQueues};
use holdfast_service::privileges::{CapabilitySet, Needs};
use holdfast_service::{ControlSocket, listen};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;
use tracing::info;

use crate::clock::Clock;
use crate::config::{Config, RestartOnly, Source};
use crate::fpm::{self, FpmTotals};
use crate::kernel::Kernel;
use crate::metrics::{self, Probes};
use crate::ports::PortSet;
use crate::probing::Prober;
use crate::reload::{Reloader, Reloads};
use crate::restart_guard::{self, RestartGuard};
use crate::rte_flow::RteFlow;
use crate::slow_path::{Handler, IcmpErrors, Output, Punts, SlowPath};
use crate::status::Reporter;
use crate::watchdog::Watchdog;
use crate::workers::{Worker, Workers};
use crate::writer::Writer;
use crate::{bypass, control, state};

const NO_MEMORY: &str = "cannot reserve 4 GB of address space for the tables; raise `ulimit -v`";

pub fn run(source: &Source) -> Result<()> {
    let mut config = Config::load(source)?;
    let restart_only = RestartOnly::of(&config);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().thread_name("blocking").build();
    let runtime = runtime.context("cannot start")?;
    let _in_runtime = runtime.enter();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    config.check_host()?;
    // These come before the ports, so that a second daemon fails before it touches an interface.
    let control_socket = ControlSocket::bind(&config.run_dir, SOCKET_NAME, "holdfastd")?;
    let fpm_listener = listen(&mut config.fpm_listen, "--fpm-listen")?;
    let metrics_listener = listen(&mut config.metrics_listen, "--metrics-listen")?;
    let saved = state::load(&mut config);
    let config = Rc::new(config);

    let (clock, mut watchdog) = (Clock::start(), Watchdog::new(config.stall_limit));
    let pins = state::pins::open(&config, &saved).context(NO_MEMORY)?;
    let mut fib = Fib::with_pins(&config.policy, pins).context(NO_MEMORY)?;
    let (ports, queues) =
        Ports::open_with_spare(&config.ports, &config.port_options, config.spare_ports)?;
    let longest = ports.info().iter().map(|port| port.max_frame).max();
    let devices = ports.flows();
    // Declared first, and so dropped last: the ports must outlive the workers' queues and the flows.
    let ports = Rc::new(PortSet::new(
        ports,
        watchdog.watch("blocking (port change)"),
    ));
    let punts = Arc::new(Punts::new(longest.unwrap_or(0), config.icmp)?);
    let workers = workers(&config, queues, &mut fib)?;
    // From here on, new threads keep off the workers' CPUs.
    let workers = Rc::new(Workers::spawn(workers, &punts, clock, &mut watchdog)?);
    let rte_flow = Rc::new(RteFlow::spawn(devices)?);
    let reader = fib.reader().context(NO_MEMORY)?;
    let writer = Writer::spawn(fib, clock, &config, watchdog.watch("writer"))?;
    let (kernel, neighbours) = Kernel::open(config.tables.clone(), ports.clone(), writer.clone())?;
    let mirror = &kernel.mirror;

    let has_ports = !config.ports.is_empty();
    let handler = Handler {
        output: Output::open(has_ports, kernel.resolver(), punts.clone(), clock)?.into(),
        errors: IcmpErrors {
            reader: reader.into(),
            mirror: mirror.clone(),
            writer: writer.clone(),
        },
        mirror: mirror.clone(),
        punts,
    };
    let slow_path = SlowPath::spawn(handler, neighbours, watchdog.heartbeat("slow-path"))?;

    let restart_guard = RestartGuard::new(&config, ports.clone(), mirror.clone());
    let fpm = FpmTotals::new(writer.clone());
    let prober = Rc::new(Prober::new(config.probe_rate));
    let reloader = Reloader {
        source,
        at_start: &config,
        restart_only,
        reloads: Rc::new(Reloads::new(config.limits)),
        writer: &writer,
        ports: &ports,
        kernel: &kernel,
        prober: &prober,
        restart_guard: &restart_guard,
    };
    let reporter = Rc::new(Reporter {
        config: config.clone(),
        clock,
        writer: writer.clone(),
        workers: workers.clone(),
        slow_path,
        prober: prober.clone(),
        ports: ports.clone(),
        mirror: mirror.clone(),
        fpm: fpm.clone(),
        reloads: reloader.reloads.clone(),
    });
    let control = |saves| control::Server {
        reporter: reporter.clone(),
        tables: control::Inspector {
            writer: writer.clone(),
            mirror: mirror.clone(),
        },
        ports: ports.clone(),
        workers: workers.clone(),
        rte_flow: rte_flow.clone(),
        fpm: fpm.clone(),
        saves,
        dialect: config.fpm.dialect,
        clock,
    };
    let probes = Probes::new(writer.clone(), fpm.clone(), ports.clone());

    let tasks = LocalSet::new();
    tasks.spawn_local(watchdog.heartbeat("main"));
    tasks.block_on(&runtime, async {
        kernel.synchronise().await?;
        let saver = state::resume(saved, &config, &writer, mirror).await;
        let control = control(saver.saves.clone());
        workers.release();
        restart_guard.apply().await?;
        finish_start_up(&config, source.file(), &ports, watchdog)?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = reloader.serve(&mut hang_up) => {}
            result = kernel.follow(clock) => result?,
            () = prober.run(&kernel, &writer, &ports) => {}
            () = rte_flow.keep_in_step(&writer, &ports, mirror, kernel.changes.subscribe()) => {}
            () = restart_guard.keep(kernel.link_changes.subscribe()) => {}
            () = fpm::serve(fpm_listener, config.fpm.clone(), writer.clone(), mirror.clone(), fpm.clone()) => {}
            () = control::serve(control, &control_socket) => {}
            () = metrics::serve(metrics_listener, reporter.clone(), probes) => {}
        }
        info!("stopping");
        saver.finish().await;
        Ok(())
    })
}

fn workers(config: &Config, queues: Vec<WorkerQueues>, fib: &mut Fib) -> Result<Vec<Worker>> {
    let workers = config.cpus.iter().zip(queues).map(|(&cpu, queues)| {
        Ok(Worker {
            cpu,
            queues,
            pipeline: Pipeline::new(fib.reader().context(NO_MEMORY)?, config.simd),
            real_time: config.real_time,
        })
    });
    workers.collect()
}

fn finish_start_up(
    config: &Config,
    file: Option<&Path>,
    ports: &PortSet,
    watchdog: Watchdog,
) -> Result<()> {
    for port in ports.in_use().into_iter().map(|it| it.info) {
        info!(
            "port {}: {}, {}, {} queues",
            port.name, port.kind, port.mode, port.queues
        );
    }
    if !config.ports.is_empty() {
        bypass::warn_if_any(restart_guard::TABLE);
    }
    needs(config, file).drop_the_rest();
    watchdog.start()?;
    holdfast_service::log::limit_rate();
    info!("ready; FPM on {}", config.fpm_listen);
    holdfast_service::announce_ready();
    Ok(())
}

/// With ports, what it takes to attach to an interface that is replaced.
fn needs<'a>(config: &'a Config, file: Option<&'a Path>) -> Needs<'a> {
    let mut capabilities = CapabilitySet::empty();
    if !config.ports.is_empty() {
        capabilities = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW | CapabilitySet::IPC_LOCK;
        capabilities |= CapabilitySet::BPF | CapabilitySet::PERFMON;
    }
    if config.ports.iter().any(PortSpec::needs_sys_admin) {
        capabilities |= CapabilitySet::SYS_ADMIN;
    }
    Needs {
        capabilities,
        writes_in: Some(&config.run_dir),
        reads: file,
    }
}
