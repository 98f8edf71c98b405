//! The limit on a listener's clients, and the counts of what was refused.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::task::{JoinHandle, spawn_local};
use tracing::warn;

/// The most that one listener serves at a time.
pub const MAX_CLIENTS: usize = 128;
/// A client that has been idle for this long gives way to a new one, if there is no other room.
const IDLE: Duration = Duration::from_secs(5);
/// How long a refused client has to finish writing, and how many may be doing so.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGERING: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listener {
    Control,
    Metrics,
}

#[derive(Clone, Copy)]
enum Cause {
    Connections,
    Idle,
    RequestSize,
}

const LISTENERS: [&str; 2] = ["control", "metrics"];
const CAUSES: [&str; 3] = ["connections", "idle", "request_size"];
static REFUSED: [[AtomicU64; 3]; 2] = [const { [const { AtomicU64::new(0) }; 3] }; 2];

/// The clients that were refused or closed, by listener and cause, as in `control_connections`.
pub fn refused() -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for (listener, row) in LISTENERS.iter().zip(&REFUSED) {
        for (cause, count) in CAUSES.iter().zip(row) {
            counts.insert(format!("{listener}_{cause}"), count.load(Relaxed));
        }
    }
    counts
}

impl Listener {
    /// Counts and logs a request that was too long, and returns what to tell the client.
    pub fn refuse_request(self, limit: impl Display) -> String {
        let reason = format!("the request is too long; the limit is {limit}");
        warn!("refused a {} client: {reason}", self.name());
        self.count(Cause::RequestSize);
        reason
    }

    fn name(self) -> &'static str {
        LISTENERS[self as usize]
    }

    fn count(self, cause: Cause) {
        REFUSED[self as usize][cause as usize].fetch_add(1, Relaxed);
    }
}

/// When a client last sent or took something.
#[derive(Clone)]
pub struct Activity(Rc<Cell<Instant>>);

impl Activity {
    pub fn note(&self) {
        self.0.set(Instant::now());
    }
}

pub struct Clients {
    listener: Listener,
    refusal: Rc<[u8]>,
    served: Vec<(Activity, JoinHandle<()>)>,
    lingering: Vec<JoinHandle<()>>,
}

impl Clients {
    /// `refusal` puts a reason into the listener's protocol.
    pub fn new(listener: Listener, refusal: impl FnOnce(&str) -> String) -> Self {
        let reason = format!("too many connections; the limit is {MAX_CLIENTS}");
        Self {
            listener,
            refusal: refusal(&reason).as_bytes().into(),
            served: Vec::new(),
            lingering: Vec::new(),
        }
    }

    /// Runs `converse` as a task, which may be cancelled while it is idle, or refuses the client.
    pub fn admit<S, F>(&mut self, stream: S, converse: impl FnOnce(S, Activity) -> F)
    where
        S: AsyncRead + AsyncWrite + Unpin + 'static,
        F: Future + 'static,
    {
        self.served.retain(|(_, task)| !task.is_finished());
        if self.served.len() >= MAX_CLIENTS && !self.close_idlest() {
            return self.refuse(stream);
        }
        let activity = Activity(Rc::new(Instant::now().into()));
        let conversation = converse(stream, activity.clone());
        // A client that breaks off concerns nobody else.
        let task = spawn_local(async { drop(conversation.await) });
        self.served.push((activity, task));
    }

    fn close_idlest(&mut self) -> bool {
        let idle_times = self.served.iter().map(|(last, _)| last.0.get().elapsed());
        let Some((_, place)) = idle_times.zip(0..).max().filter(|it| it.0 >= IDLE) else {
            return false;
        };
        self.served.swap_remove(place).1.abort();
        self.listener.count(Cause::Idle);
        let name = self.listener.name();
        warn!("closed an idle {name} client to make room for a new one");
        true
    }

    fn refuse(&mut self, mut stream: impl AsyncRead + AsyncWrite + Unpin + 'static) {
        self.listener.count(Cause::Connections);
        let name = self.listener.name();
        warn!("refused a {name} client: {MAX_CLIENTS} are connected");
        self.lingering.retain(|task| !task.is_finished());
        if self.lingering.len() >= MAX_LINGERING {
            self.lingering.remove(0).abort();
        }
        let refusal = Rc::clone(&self.refusal);
        self.lingering.push(spawn_local(async move {
            if stream.write_all(&refusal).await.is_ok() && stream.shutdown().await.is_ok() {
                linger(&mut stream).await;
            }
        }));
    }
}

/// Discards what a refused client is still writing. It would else see a broken connection, and
/// never read why.
pub async fn linger(stream: &mut (impl AsyncRead + Unpin)) {
    let _ = tokio::time::timeout(LINGER, tokio::io::copy(stream, &mut tokio::io::sink())).await;
}
