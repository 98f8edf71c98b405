//! What one process leaves in the run directory, and the next one forwards by.

mod file;
mod saver;

use std::rc::Rc;
use std::{fs, io};

use holdfast_fib::saved::State;
use tracing::{info, warn};

use crate::config::Config;
use crate::daemon::Daemon;
use crate::kernel::interface_names;
use saver::Saver;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub restored_routes: u64,
    /// Files that start-up could not use.
    pub rejected: u64,
    pub saves: u64,
    pub copies: u64,
    pub failures: u64,
}

pub enum Found {
    Nothing,
    Unusable,
    State(State),
}

/// Reads the file, and takes its hash seed unless the configuration has one.
pub fn load(config: &mut Config) -> Found {
    let path = config.run_dir.join(file::NAME);
    if !config.keep_state {
        // It would be out of date by the time that anything read it.
        file::remove_if_there(&path)
            .unwrap_or_else(|error| warn!("cannot remove {}: {error}", path.display()));
        return Found::Nothing;
    }
    let state = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Found::Nothing,
        read => read.and_then(|bytes| State::decode(bytes).map_err(io::Error::other)),
    };
    match state {
        Ok(state) => {
            config.policy.default_seed = state.hash_seed;
            if config.hash_seed() != state.hash_seed {
                warn!("hash-seed differs from the last process's, so flows change paths");
            }
            Found::State(state)
        }
        Err(error) => {
            let aside = path.with_extension("state.rejected");
            let kept =
                fs::rename(&path, &aside).map(|()| format!("; it is now {}", aside.display()));
            let (path, kept) = (path.display(), kept.unwrap_or_default());
            warn!("starting cold, as {path} cannot be used: {error}{kept}");
            Found::Unusable
        }
    }
}

/// Fills the tables, which must have the kernel's links by now, and begins to save them.
pub async fn resume(daemon: &Rc<Daemon>, found: Found) -> Saver {
    match found {
        Found::Nothing => {}
        Found::Unusable => daemon.writer.run(|tables| tables.state.rejected += 1),
        Found::State(state) => {
            let names = interface_names(daemon);
            let restored = daemon.writer.ask(move |tables| {
                tables.fib.restore(state, &names);
                tables.state.restored_routes = tables.fib.route_counts(None).stale;
                tables.state.restored_routes
            });
            info!("restored {} routes", restored.await);
        }
    }
    match daemon.config.keep_state {
        true => Saver::start(daemon),
        false => Saver::default(),
    }
}
