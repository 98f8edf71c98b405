//! What `top` asks the daemon, and the rates between two answers.

use holdfast_api::{BucketMap, DropInfo, FpmStats, LinkInfo, Request, Status, TableRange, record};

use crate::client::Dataplane;
use crate::error::Result;

#[derive(Clone)]
pub struct Sample {
    pub status: Status,
    pub ports: Vec<LinkInfo>,
    pub drops: Vec<DropInfo>,
    pub fpm: FpmStats,
    pub maps: Vec<BucketMap>,
}

/// Two samples of one process.
pub struct Change {
    pub old: Sample,
    pub new: Sample,
}

impl Change {
    pub fn rate(&self, old: u64, new: u64) -> f64 {
        let seconds = self.new.status.uptime - self.old.status.uptime;
        new.saturating_sub(old) as f64 / seconds.max(0.001)
    }
}

impl Sample {
    /// It has `count` bucket tables, from number `skip`.
    pub fn take(daemon: &mut Dataplane, skip: u32, count: u32) -> Result<Self> {
        Ok(Self {
            status: daemon.one(Request::Status)?,
            ports: daemon.all(Request::Links)?,
            drops: daemon.all(Request::Drops)?,
            fpm: daemon.one(Request::FpmStats)?,
            maps: daemon.all(Request::BucketMaps(record!(TableRange { skip, count })))?,
        })
    }
}
