//! Offloads policy rules to the `dpdk` ports' devices, with `rte_flow`.
//!
//! The main thread works out where each rule leads. A driver may take its time over a flow, so a
//! thread of its own makes the calls. The workers still apply every rule to what reaches them.

mod inputs;
mod installer;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use holdfast_api::{Reply, Request};
use holdfast_fib::Fib;
use holdfast_fpm::PolicyRule;
use holdfast_ports::DpdkFlows;
use tokio::sync::{oneshot, watch};
use tokio::time::sleep;

use crate::kernel::SharedMirror;
use crate::ports::PortSet;
use crate::writer::Writer;
use inputs::{Inputs, RuleTarget, rule_targets};
use installer::{Command, Installer};

/// How often the writer checks the rules' routes. It is just under the writer's upkeep interval, so
/// that an idle writer checks each time it wakes.
const POLL_INTERVAL: Duration = Duration::from_millis(90);
/// A storm of changes in Linux is looked at no more often than this.
const LEAST_INTERVAL: Duration = Duration::from_millis(10);

/// Removes the flows when dropped.
pub struct RteFlow {
    /// None without `dpdk` ports. The sender is dropped first, which ends the thread.
    thread: Option<(Sender<Command>, jod_thread::JoinHandle)>,
}

impl RteFlow {
    pub fn spawn(devices: Option<DpdkFlows>) -> Result<Self> {
        let thread = devices.map(|devices| {
            let (sender, commands) = crossbeam_channel::unbounded();
            let run = move || Installer::new(devices).serve(&commands);
            let thread = jod_thread::Builder::new()
                .name("rte-flow".into())
                .spawn(run);
            thread.map(|thread| (sender, thread))
        });
        Ok(Self {
            thread: thread.transpose().context("cannot start a thread")?,
        })
    }

    /// It never returns.
    pub async fn keep_in_step(
        &self,
        writer: &Writer,
        ports: &PortSet,
        mirror: &SharedMirror,
        mut kernel_changes: watch::Receiver<()>,
    ) {
        if self.thread.is_none() {
            return std::future::pending().await;
        }
        let mut last = Inputs::default();
        loop {
            let known = writer.ask(|tables| rule_targets(&tables.fib)).await;
            let inputs = Inputs::take(ports, &mirror.read(), known.clone());
            if inputs != last {
                self.send(Command::Follow(inputs.clone()));
                last = inputs;
            }
            sleep(LEAST_INTERVAL).await;
            tokio::select! {
                _ = kernel_changes.changed() => {}
                () = writer.until(differs_from(known)) => {}
            }
        }
    }

    fn send(&self, command: Command) {
        if let Some((commands, _)) = &self.thread {
            assert!(
                commands.send(command).is_ok(),
                "the rte-flow thread has died"
            );
        }
    }

    /// Answers one of the requests about `dpdk` ports.
    pub async fn report(&self, request: Request) -> Vec<Reply> {
        let nothing = (request == Request::DpdkCounters).then(Default::default);
        let (sender, answer) = oneshot::channel();
        self.send(Command::Report(request, sender));
        let replies = answer.await;
        replies.unwrap_or_else(|_| Vec::from_iter(nothing.map(Reply::DpdkCounters)))
    }
}

fn differs_from(known: Vec<(PolicyRule, RuleTarget)>) -> impl FnMut(&Fib) -> bool {
    let mut polled_at = Instant::now();
    move |fib| {
        if polled_at.elapsed() < POLL_INTERVAL {
            return false;
        }
        let differs = rule_targets(fib) != known;
        polled_at = Instant::now();
        differs
    }
}
