//! The connection to `holdfastd`, made at the first request so that help and typos need no daemon.

use std::path::{Path, PathBuf};

use holdfast_api::*;

use crate::error::{Error, Result};

/// A record that one kind of [`Reply`] carries.
pub trait Answer: Sized {
    fn from_reply(reply: Reply) -> Option<Self>;
}

macro_rules! answers {
    ($($variant:ident($record:ty)),* $(,)?) => {$(
        impl Answer for $record {
            fn from_reply(reply: Reply) -> Option<Self> {
                match reply {
                    Reply::$variant(record) => Some(record),
                    _ => None,
                }
            }
        }
    )*};
}

answers! {
    Status(Status),
    Route(RouteInfo),
    RouteSummary(RouteSummary),
    Lookup(Lookup),
    Nexthop(NexthopInfo),
    Bucket(BucketInfo),
    BucketTable(BucketTableInfo),
    Rebalance(Rebalanced),
    Drain(DrainInfo),
    DrainChange(DrainChange),
    Pin(PinInfo),
    HandoverEvent(HandoverEvent),
    Link(LinkInfo),
    Neighbour(NeighbourInfo),
    FpmStats(FpmStats),
    Drop(DropInfo),
    BucketMap(BucketMap),
    LabelRoute(LabelRouteInfo),
    Rule(RuleInfo),
    DpdkPort(DpdkPortInfo),
    DpdkFlow(FlowInfo),
    DpdkCounters(FlowCounters),
    FpmReport(Box<FpmReport>),
}

/// For an answer that mixes several kinds.
impl Answer for Reply {
    fn from_reply(reply: Reply) -> Option<Self> {
        Some(reply)
    }
}

#[derive(Debug)]
pub struct Dataplane {
    run_dir: PathBuf,
    client: Option<Client>,
}

impl Dataplane {
    pub fn new(run_dir: &Path) -> Self {
        Self {
            run_dir: run_dir.into(),
            client: None,
        }
    }

    /// Hands each record to `visit` as it arrives.
    pub fn each<T: Answer>(
        &mut self,
        request: Request,
        mut visit: impl FnMut(T) -> Result,
    ) -> Result {
        let mut client = match self.client.take() {
            Some(client) => client,
            None => Client::connect(&self.run_dir)?,
        };
        let result = client
            .request(&request)?
            .try_for_each(|reply| visit(T::from_reply(reply?).ok_or_else(unexpected)?));
        // After any other error the connection is in doubt, and a forced batch makes a new one.
        if matches!(result, Ok(()) | Err(Error::Daemon(ClientError::Failed(_)))) {
            self.client = Some(client);
        }
        result
    }

    pub fn all<T: Answer>(&mut self, request: Request) -> Result<Vec<T>> {
        let mut records = Vec::new();
        self.each(request, |record| {
            records.push(record);
            Ok(())
        })?;
        Ok(records)
    }

    pub fn one<T: Answer>(&mut self, request: Request) -> Result<T> {
        self.all(request)?.pop().ok_or_else(unexpected)
    }
}

pub fn unexpected() -> Error {
    Error::Refused(
        "Error: holdfastd's answer does not fit the request; do the versions match?".into(),
    )
}
