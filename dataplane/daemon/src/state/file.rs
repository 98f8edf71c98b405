//! The state file on disk. Every call blocks.
//!
//! Nothing is synced: the file is there to outlast a process, and after a crash of the machine
//! its checksums tell.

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
pub struct Files {
    path: PathBuf,
    hash_seed: u32,
    current: Option<Log>,
    successor: Option<Log>,
}

impl Files {
    pub fn new(run_dir: &Path, hash_seed: u32) -> Self {
        Self {
            path: run_dir.join(NAME),
            hash_seed,
            current: None,
            successor: None,
        }
    }

    fn successor_path(&self) -> PathBuf {
        self.path.with_extension("state.new")
    }

    pub fn weight(&self) -> u64 {
        self.current.as_ref().map_or(0, |log| log.weight)
    }

    pub fn begin_copy(&mut self) -> io::Result<()> {
        let path = self.successor_path();
        remove_if_there(&path)?;
        let mut options = OpenOptions::new();
        self.successor = Some(Log {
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
        let mut logs = self.successor.iter_mut();
        logs.try_for_each(|log| log.append(&block.encode(), block.weight()))
    }

    pub fn hash_seed(&self) -> u32 {
        self.hash_seed
    }

    /// Returns whether it is new. It is written with the next block.
    pub fn set_hash_seed(&mut self, seed: u32) -> bool {
        let logs = self.current.iter_mut().chain(&mut self.successor);
        logs.for_each(|log| log.header.hash_seed = seed);
        std::mem::replace(&mut self.hash_seed, seed) != seed
    }

    pub fn add_changes(&mut self, block: &Block) -> io::Result<()> {
        let bytes = block.encode();
        let mut logs = self.current.iter_mut().chain(&mut self.successor);
        logs.try_for_each(|log| log.append(&bytes, block.weight()))
    }

    pub fn end_copy(&mut self) -> io::Result<()> {
        fs::rename(self.successor_path(), &self.path)?;
        self.current = self.successor.take();
        Ok(())
    }

    /// A file that has fallen behind would bring back routes that are gone.
    pub fn discard(&mut self) -> io::Result<()> {
        (self.current, self.successor) = (None, None);
        remove_if_there(&self.path).and(remove_if_there(&self.successor_path()))
    }
}
