//! The state file, from which the next process forwards before any RIB has connected.

mod file;
pub mod pins;
mod saver;

use std::{fs, io};

use holdfast_fib::saved::State;
use tracing::{info, warn};

use crate::config::Config;
use crate::kernel::SharedMirror;
use crate::writer::Writer;
use saver::Saver;
pub use saver::Saves;

pub enum Loaded {
    Nothing,
    Unusable,
    State(Box<State>),
}

/// Reads the file, and takes its hash seed unless the configuration has one.
pub fn load(config: &mut Config) -> Loaded {
    let path = config.run_dir.join(file::NAME);
    if !config.keep_state {
        // It would be out of date by the time that anything read it.
        file::remove_if_there(&path)
            .unwrap_or_else(|error| warn!("cannot remove {}: {error}", path.display()));
        return Loaded::Nothing;
    }
    let state = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Loaded::Nothing,
        read => read.and_then(|bytes| State::decode(bytes).map_err(io::Error::other)),
    };
    match state {
        Ok(state) => {
            config.policy.default_seed = state.hash_seed;
            if config.hash_seed() != state.hash_seed {
                warn!("hash-seed differs from the last process's, so flows change paths");
            }
            Loaded::State(state.into())
        }
        Err(error) => {
            let aside = path.with_extension("state.rejected");
            let kept =
                fs::rename(&path, &aside).map(|()| format!("; it is now {}", aside.display()));
            let (path, kept) = (path.display(), kept.unwrap_or_default());
            warn!("starting cold, as {path} cannot be used: {error}{kept}");
            Loaded::Unusable
        }
    }
}

/// Fills the tables, which must have the kernel's links by now, and begins to save them.
pub async fn resume(
    loaded: Loaded,
    config: &Config,
    writer: &Writer,
    mirror: &SharedMirror,
) -> Saver {
    match loaded {
        Loaded::Nothing => {}
        Loaded::Unusable => writer.run(|tables| tables.state.rejected += 1),
        Loaded::State(state) => {
            let names = mirror.interface_names();
            let restored = writer.ask(move |tables| {
                tables.fib.restore(*state, &names);
                tables.state.restored_routes = tables.fib.route_counts(None).stale;
                tables.state.restored_routes
            });
            info!("restored {} routes", restored.await);
        }
    }
    match config.keep_state {
        true => Saver::start(config, writer.clone(), mirror.clone()),
        false => Saver::default(),
    }
}
