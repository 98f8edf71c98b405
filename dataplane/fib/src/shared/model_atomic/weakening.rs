//! Takes an ordering out of the product's code, to show that a model notices.

use std::ops::Range;
use std::panic::Location;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Load,
    /// Read-modify-write included.
    Store,
    Fence,
}

/// Makes one function's accesses of one kind `Relaxed`, or drops its fence.
#[derive(Clone, Debug)]
pub struct Weakening {
    access: Access,
    file: &'static str,
    lines: Range<u32>,
}

impl Weakening {
    /// `function` is a method in `file`, which is relative to `src`.
    pub fn new((file, function, access): (&'static str, &str, Access)) -> Self {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(file);
        let source = std::fs::read_to_string(path).unwrap();
        let mut lines = source.lines().zip(1..);
        let start = lines.find(|(line, _)| line.contains(&format!("fn {function}(")));
        let start = start
            .unwrap_or_else(|| panic!("{file} has no {function}"))
            .1;
        let end = lines.find(|&(line, _)| line == "    }").unwrap().1;
        Self {
            access,
            file,
            lines: start..end,
        }
    }

    pub fn covers(&self, access: Access, at: &Location) -> bool {
        access == self.access && self.lines.contains(&at.line()) && at.file().ends_with(self.file)
    }
}
