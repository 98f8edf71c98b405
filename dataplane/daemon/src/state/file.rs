//! The state file on disk: a log that is appended to, and rewritten when it has grown too long.
//! Every call blocks. `holdfast_fib::saved` defines the bytes of the header and of a block.
//!
//! ```text
//!                       |<----------------- header.length ---------------->|
//! holdfastd.state       | header | copy 1 | changes | copy 2 | ... | changes | torn block
//! holdfastd.state.new   | header | copy 1 | changes | ...        only during a rewrite
//! ```
//!
//! A *copy* block holds a slice of the tables, and a *changes* block what has changed since the
//! last one. A later block overrides an earlier one. A block is written first and the header's
//! length after it, so a process that dies in between leaves a tail that is never read.
//!
//! For example, take a file that holds routes A and B, and a long history of changes:
//!
//! 1. [`StateFile::begin_copy`] starts `.new`, and [`StateFile::add_to_copy`] writes A there.
//! 2. The RIB deletes A. [`StateFile::add_changes`] appends that to both files.
//! 3. B is copied, and [`StateFile::end_copy`] renames `.new` over the old file.
//!
//! A restart at any point after step 2 finds B alone.
//!
//! Nothing is synced. The file is there to outlast a process, and after a crash of the machine
//! the checksums show whether it is whole.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use holdfast_fib::saved::{Block, Header};

pub const NAME: &str = "holdfastd.state";

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

struct Log {
    file: File,
    header: Header,
    /// The blocks' size, in units of about one route.
    weight: u64,
}

impl Log {
    fn append(&mut self, bytes: &[u8], weight: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, self.header.length)?;
        self.header.length += bytes.len() as u64;
        self.weight += weight;
        self.file.write_all_at(&self.header.encode(), 0)
    }
}

/// The file that a new process would read, and the shorter one that is to replace it.
pub struct StateFile {
    path: PathBuf,
    hash_seed: u32,
    current: Option<Log>,
    rewrite: Option<Log>,
}

impl StateFile {
    pub fn new(run_dir: &Path, hash_seed: u32) -> Self {
        Self {
            path: run_dir.join(NAME),
            hash_seed,
            current: None,
            rewrite: None,
        }
    }

    fn rewrite_path(&self) -> PathBuf {
        self.path.with_extension("state.new")
    }

    pub fn weight(&self) -> u64 {
        self.current.as_ref().map_or(0, |log| log.weight)
    }

    pub fn begin_copy(&mut self) -> io::Result<()> {
        let path = self.rewrite_path();
        remove_if_there(&path)?;
        let mut options = OpenOptions::new();
        self.rewrite = Some(Log {
            file: options
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)?,
            header: Header {
                hash_seed: self.hash_seed,
                length: Header::LEN as u64,
            },
            weight: 0,
        });
        Ok(())
    }

    pub fn add_to_copy(&mut self, block: &Block) -> io::Result<()> {
        let mut logs = self.rewrite.iter_mut();
        logs.try_for_each(|log| log.append(&block.encode(), block.weight()))
    }

    pub fn hash_seed(&self) -> u32 {
        self.hash_seed
    }

    /// Returns whether the seed has changed. The header gets it with the next block.
    pub fn set_hash_seed(&mut self, seed: u32) -> bool {
        let logs = self.current.iter_mut().chain(&mut self.rewrite);
        logs.for_each(|log| log.header.hash_seed = seed);
        std::mem::replace(&mut self.hash_seed, seed) != seed
    }

    pub fn add_changes(&mut self, block: &Block) -> io::Result<()> {
        let bytes = block.encode();
        let mut logs = self.current.iter_mut().chain(&mut self.rewrite);
        logs.try_for_each(|log| log.append(&bytes, block.weight()))
    }

    pub fn end_copy(&mut self) -> io::Result<()> {
        fs::rename(self.rewrite_path(), &self.path)?;
        self.current = self.rewrite.take();
        Ok(())
    }

    /// For after a failed write: a file that has fallen behind would bring back deleted routes.
    pub fn discard(&mut self) -> io::Result<()> {
        (self.current, self.rewrite) = (None, None);
        remove_if_there(&self.path).and(remove_if_there(&self.rewrite_path()))
    }
}
