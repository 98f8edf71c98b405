//! Keeps the RIB and Linux in step: [`read`] mirrors Linux's state, and [`write`] programs it.

mod read;
mod write;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_fpm::NexthopId;
use holdfast_linux::Monitor;
use holdfast_rib_core::{Origin, Rib, Source};

use crate::report::warn_throttled;
use crate::shared_rib::SharedRib;
pub use read::Mirror;
use read::{Change, LOST, is_own};
pub use write::lower_priority;
use write::{Access, Writer};

pub struct Options {
    /// False under `--no-kernel`.
    pub programs_linux: bool,
    pub receive_buffer: Option<u32>,
    pub max_paths: usize,
    pub restart_time: Duration,
}

pub struct Linux {
    rib: Rc<SharedRib>,
    monitor: Monitor,
    pub mirror: Rc<RefCell<Mirror>>,
    /// `None` under `--no-kernel`.
    pub writer: Option<Writer>,
}

impl Linux {
    /// Reads all of Linux's state into a new RIB, whose next-hop ids start above Linux's.
    pub async fn open(options: &Options) -> Result<(Rc<SharedRib>, Rc<Self>)> {
        let access = options.programs_linux.then(Access::open).transpose()?;
        let own_port = access.as_ref().map(Access::port);
        let monitor = read::open_monitor(own_port, options.receive_buffer)?;
        let mut mirror = Mirror::new(own_port);
        while !monitor.is_synchronised() {
            mirror.apply(monitor.events().await.context(LOST)?);
        }
        let leftovers = mirror.take_leftovers();
        let mut rib = Rib::new(holdfast_rib_core::Options {
            max_paths: options.max_paths,
            first_id: mirror.objects.first_free_id(),
        });
        let writer = access.map(|access| Writer::new(access, leftovers, &mut rib));
        let rib = Rc::new(SharedRib::new(rib, options.restart_time));
        let linux = Self {
            rib: Rc::clone(&rib),
            monitor,
            mirror: Rc::new(mirror.into()),
            writer,
        };
        linux.publish();
        Ok((rib, Rc::new(linux)))
    }

    /// Passes Linux's changes to the RIB. Returns only on an error.
    pub async fn follow(&self) -> Result<()> {
        loop {
            let events = self.monitor.events().await.context(LOST)?;
            self.mirror.borrow_mut().apply(events);
            self.publish();
            tokio::task::yield_now().await;
        }
    }

    /// Passes the RIB's changes to Linux. Returns only on an error.
    pub async fn program(&self) -> Result<()> {
        match &self.writer {
            Some(writer) => writer.run(&self.rib, &self.mirror).await,
            None => std::future::pending().await,
        }
    }

    /// Takes in the events that are waiting, so that a request sees what its client did before it.
    pub fn catch_up(&self) {
        // A flood of events must not hold the request for ever.
        const TURNS: usize = 8;
        for _ in 0..TURNS {
            match self.monitor.events_so_far() {
                Ok(events) if events.is_empty() => return,
                Ok(events) => self.mirror.borrow_mut().apply(events),
                Err(error) => return warn_throttled(format_args!("{LOST}: {error}")),
            }
            self.publish();
        }
    }

    /// Whether writing this next-hop object would overwrite another program's.
    pub fn is_foreign(&self, id: NexthopId) -> bool {
        let objects = &self.mirror.borrow().objects;
        self.writer.is_some() && objects.get(id).is_some_and(|it| !is_own(it.protocol))
    }

    /// Passes on what has changed in the mirror.
    fn publish(&self) {
        let changes = self.mirror.borrow_mut().take_changes();
        // Routing daemons also hear of what the RIB does not keep, such as an MTU.
        self.rib.note_topology_change();
        if changes.is_empty() {
            return;
        }
        let mut rib = self.rib.borrow_mut();
        rib.set_time(self.rib.uptime());
        for change in changes {
            match (change, &self.writer) {
                (Change::Interface(index, interface), _) => rib.set_interface(index, interface),
                (Change::Announce(route), _) => rib.announce(route),
                (Change::Withdraw((key, instance)), _) => {
                    let source = Source::Kernel;
                    rib.withdraw(key.into(), Origin { source, instance });
                }
                (Change::Lost(loss), Some(writer)) => writer.repair(loss, &mut rib),
                (Change::Unconfigured { index, is_new }, Some(writer)) => {
                    writer.configure_link(index, is_new, self.mirror.borrow().links());
                }
                (_, None) => {}
            }
        }
        drop(rib);
        self.rib.commit();
    }
}
