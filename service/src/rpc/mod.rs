//! The server of both daemons' control sockets. [`holdfast_api::rpc`] has the protocol.

mod lines;
mod replies;
mod socket;

use holdfast_api::rpc::Reply;
pub use holdfast_api::rpc::encode;
use serde::de::DeserializeOwned;

use crate::clients::{Clients, Listener};
pub use lines::{Limits, Lines};
pub use replies::{Answered, Replies, Stop};
pub use socket::ControlSocket;

/// Beyond this a client that does not read is no longer read. It has room for a full pipeline of
/// refusals, so that a client which is still writing that pipeline is not blocked.
const MAX_UNSENT: usize = 1 << 20;

/// A daemon's side of one connection. The requests that arrive in one read are a *batch*.
pub trait Handler: 'static {
    type Request: DeserializeOwned;
    type Reply: Reply;
    const LIMITS: Limits;
    /// Otherwise a blank line is a bad request.
    const SKIPS_BLANK_LINES: bool = false;
    /// Whether a batch's answers are written together. Otherwise each is written as it ends.
    const BATCHES_ANSWERS: bool = false;

    /// Sends all but the last reply. A request that turns the connection into a stream reads on
    /// from `lines`.
    fn answer(
        &mut self,
        request: Self::Request,
        lines: &mut Lines,
        out: &mut Replies<Self::Reply>,
    ) -> impl Future<Output = Answered<Self::Reply>>;

    fn begin_batch(&mut self) {}
    fn end_batch(&mut self) {}
    /// Called for every request, those that could not be read included.
    fn count(&mut self, _has_failed: bool) {}
}

/// Never returns. Each client gets a task and a handler of its own.
pub async fn serve<H: Handler>(socket: &ControlSocket, new_handler: impl Fn() -> H) {
    let mut clients = Clients::new(Listener::Control, |reason| {
        let refusal = H::Reply::ending(Err(H::Reply::invalid(reason.into())));
        format!("{}\n", serde_json::json!(refusal))
    });
    loop {
        clients.admit(socket.accept().await, |stream, activity| {
            let (reader, writer) = stream.into_split();
            let lines = Lines::new(reader, H::LIMITS);
            converse(new_handler(), lines, Replies::new(writer, activity))
        });
    }
}

async fn converse<H: Handler>(
    mut handler: H,
    mut lines: Lines,
    mut out: Replies<H::Reply>,
) -> Answered<H::Reply> {
    loop {
        let is_open = tokio::select! {
            biased;
            written = out.write_some(), if out.unsent() > 0 => {
                written?;
                continue;
            }
            read = lines.read(), if out.unsent() < MAX_UNSENT => read.map_err(|_| Stop::Closed)?,
        };
        out.keep_alive();
        if !is_open {
            lines.end_last_line();
        }
        handler.begin_batch();
        let answered = answer_batch(&mut handler, &mut lines, &mut out).await;
        handler.end_batch();
        if let Err(Stop::Failed(too_long)) = answered {
            handler.count(true);
            out.push(&H::Reply::ending(Err(too_long)))?;
            out.flush().await?;
            lines.linger().await;
            return Ok(());
        }
        answered?;
        if !is_open {
            return out.flush().await;
        }
        tokio::task::yield_now().await;
    }
}

/// Its only failure is a request that is too long, which ends the connection.
async fn answer_batch<H: Handler>(
    handler: &mut H,
    lines: &mut Lines,
    out: &mut Replies<H::Reply>,
) -> Answered<H::Reply> {
    while let Some(line) = lines.next_buffered() {
        let line = line.map_err(H::Reply::invalid)?;
        if H::SKIPS_BLANK_LINES && line.trim_ascii().is_empty() {
            continue;
        }
        let answered = match serde_json::from_slice(line) {
            Ok(request) => handler.answer(request, lines, out).await,
            Err(error) => Err(H::Reply::invalid(format!("bad request: {error}")).into()),
        };
        let outcome = match answered {
            Ok(()) => Ok(()),
            Err(Stop::Failed(failure)) => Err(failure),
            closed => return closed,
        };
        handler.count(outcome.is_err());
        out.push(&H::Reply::ending(outcome))?;
        if !H::BATCHES_ANSWERS {
            out.flush().await?;
        }
    }
    Ok(())
}
