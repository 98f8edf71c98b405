//! Has the `dpdk` ports' devices carry out the policy rules that they can.
//!
//! The main thread works out where each rule leads. A driver may take its time over a flow, so a
//! thread of its own makes the calls. The workers keep every rule, and get what the device leaves.

mod installer;
mod survey;

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use holdfast_api::{Reply, Request};
use holdfast_fib::Fib;
use holdfast_fpm::PolicyRule;
use holdfast_ports::rte_flow::DpdkFlows;
use tokio::sync::{oneshot, watch};
use tokio::time::sleep;

use crate::kernel::SharedMirror;
use crate::ports::PortSet;
use crate::writer::Writer;
use installer::{Installer, Order};
use survey::{Lead, Survey, leads};

/// How often the writer looks at the rules' routes: just under its upkeep, so that none is missed.
const LOOK_INTERVAL: Duration = Duration::from_millis(90);
/// A storm of changes in Linux is surveyed no more often than this.
const LEAST_INTERVAL: Duration = Duration::from_millis(10);

/// Removes the flows when dropped.
pub struct RteFlow {
    /// None without `dpdk` ports.
    thread: Option<(Sender<Order>, JoinHandle<()>)>,
}

impl RteFlow {
    pub fn spawn(devices: Option<DpdkFlows>) -> Result<Self> {
        let thread = devices.map(|devices| {
            let (sender, orders) = crossbeam_channel::unbounded();
            let run = move || Installer::new(devices).serve(&orders);
            let thread = thread::Builder::new().name("rte-flow".into()).spawn(run);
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
        let mut last = Survey::default();
        loop {
            let known = writer.ask(|tables| leads(&tables.fib)).await;
            let survey = Survey::take(ports, &mirror.read(), known.clone());
            if survey != last {
                self.order(Order::Follow(survey.clone()));
                last = survey;
            }
            sleep(LEAST_INTERVAL).await;
            tokio::select! {
                _ = kernel_changes.changed() => {}
                () = writer.until(differs_from(known)) => {}
            }
        }
    }

    fn order(&self, order: Order) {
        if let Some((orders, _)) = &self.thread {
            assert!(orders.send(order).is_ok(), "the rte-flow thread has died");
        }
    }

    /// Answers one of the requests about `dpdk` ports.
    pub async fn report(&self, request: Request) -> Vec<Reply> {
        let nothing = (request == Request::DpdkCounters).then(Default::default);
        let (sender, answer) = oneshot::channel();
        self.order(Order::Report(request, sender));
        let replies = answer.await;
        replies.unwrap_or_else(|_| Vec::from_iter(nothing.map(Reply::DpdkCounters)))
    }
}

impl Drop for RteFlow {
    fn drop(&mut self) {
        if let Some((orders, thread)) = self.thread.take() {
            drop(orders);
            // A panic has been reported already.
            let _ = thread.join();
        }
    }
}

fn differs_from(known: Vec<(PolicyRule, Lead)>) -> impl FnMut(&Fib) -> bool {
    let mut looked = Instant::now();
    move |fib| {
        if looked.elapsed() < LOOK_INTERVAL {
            return false;
        }
        let differs = leads(fib) != known;
        looked = Instant::now();
        differs
    }
}
