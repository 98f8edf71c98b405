//! The connection to `holdfast-rib`, made at the first request and kept, with its mode.

use std::path::{Path, PathBuf};

use holdfast_rib_api::{Client, ClientError, FailureKind, Reply, Request};

use super::dataplane::Dataplane;
use super::delivery::Delivery;
use crate::error::{Error, Result};

#[derive(Debug)]
pub struct Rib {
    run_dir: PathBuf,
    client: Option<Client>,
    /// Set from a change until the dataplane has been waited for.
    delivery: Option<Delivery>,
}

impl Rib {
    pub fn new(run_dir: &Path) -> Self {
        Self {
            run_dir: run_dir.into(),
            client: None,
            delivery: None,
        }
    }

    /// Hands each reply to `visit` as it arrives.
    pub fn each(&mut self, request: &Request, mut visit: impl FnMut(Reply) -> Result) -> Result {
        self.send(request)?;
        self.with_client(|client| {
            let mut answer = client.answer();
            answer.try_for_each(|reply| visit(reply.map_err(|error| as_ip(error, request))?))
        })
    }

    /// Makes one change, and gives its reply if it has one.
    pub fn change(
        &mut self,
        request: &Request,
        dataplane: &mut Dataplane,
    ) -> Result<Option<Reply>> {
        self.begin_change(dataplane)?;
        let mut last = None;
        self.each(request, |reply| {
            last = Some(reply);
            Ok(())
        })?;
        Ok(last)
    }

    /// Queues a request, whose outcome [`Self::finish`] gives.
    pub fn send(&mut self, request: &Request) -> Result {
        self.with_client(|client| Ok(client.send(request)?))
    }

    /// The outcome of the oldest request that was sent, which is `request`.
    pub fn finish(&mut self, request: &Request) -> Result {
        if self.client.is_none() {
            let lost = std::io::ErrorKind::ConnectionAborted;
            return Err(ClientError::Io(lost.into()).into());
        }
        self.with_client(|client| client.finish().map_err(|error| as_ip(error, request)))
    }

    /// Notes what [`Self::deliver`] needs to know from before a change.
    pub fn begin_change(&mut self, dataplane: &mut Dataplane) -> Result {
        if self.delivery.is_none() {
            let delivery = self.with_client(|client| Ok(Delivery::begin(client, dataplane)))?;
            self.delivery = Some(delivery);
        }
        Ok(())
    }

    /// Gives the dataplane a moment to take the changes so far.
    pub fn deliver(&mut self, dataplane: &mut Dataplane) {
        if let (Some(delivery), Some(client)) = (self.delivery.take(), &mut self.client) {
            delivery.wait(client, dataplane);
        }
    }

    fn with_client<T>(&mut self, work: impl FnOnce(&mut Client) -> Result<T>) -> Result<T> {
        let client = match &mut self.client {
            Some(client) => client,
            none => none.insert(Client::connect(&self.run_dir)?),
        };
        let result = work(client);
        // These leave the connection in doubt, and a forced batch makes a new one.
        if matches!(result, Err(Error::Rib(_) | Error::Output(_))) {
            self.client = None;
        }
        result
    }
}

fn names_a_device(request: &Request) -> bool {
    use Request::{AddRoute, ChangeRoute, DeleteRoute, ReplaceRoute};
    matches!(request, AddRoute(route) | ReplaceRoute(route) | ChangeRoute(route) | DeleteRoute(route)
        if route.paths.iter().any(|path| path.dev.is_some()))
}

/// Gives a refusal the exit code that `ip` would, and its line where scripts match on that.
fn as_ip(error: ClientError, request: &Request) -> Error {
    let ClientError::Failed(failure) = error else {
        return error.into();
    };
    let message = failure.message.trim_end();
    let sentence = || format!("Error: {}.", message.trim_end_matches('.'));
    match (failure.kind, request) {
        (_, Request::Commands(_)) => Error::Input(message.into()),
        (FailureKind::Exists | FailureKind::NotFound, _) => Error::errno(message),
        (
            FailureKind::NoSuchDevice,
            Request::AddNexthop(_) | Request::ReplaceNexthop(_) | Request::FlushNexthops(_),
        ) => Error::Usage(sentence()),
        (FailureKind::NoSuchDevice, _) if names_a_device(request) => Error::Input(message.into()),
        _ => Error::Refused(sentence()),
    }
}
