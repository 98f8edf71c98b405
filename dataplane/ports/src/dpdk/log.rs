//! Keeps DPDK's log off the terminal, and finds the cause of a failure in it.

use std::ffi::c_char;

use holdfast_dpdk_sys as ffi;
use parking_lot::Mutex;

const LINES_KEPT: usize = 256;

/// What DPDK has said since the last [`clear`].
static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub(super) fn capture() {
    // SAFETY: `record` takes any text, on any thread.
    unsafe { ffi::hf_capture_output(Some(record)) };
}

unsafe extern "C" fn record(text: *const c_char, len: usize) {
    // SAFETY: stdio passes `len` readable bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!(target: "dpdk", "{line}");
        let mut lines = LINES.lock();
        if lines.len() < LINES_KEPT {
            lines.push(line.to_owned());
        }
    }
}

pub(super) fn clear() {
    LINES.lock().clear();
}

/// DPDK's first error since the last [`clear`]. Later ones are usually its consequences.
pub(super) fn first_error() -> Option<String> {
    const ERROR_WORDS: [&str; 12] = [
        "cannot",
        "can't",
        "could",
        "fail",
        "invalid",
        "unrecognized",
        "error",
        "not ",
        "no free",
        "unable",
        "requires",
        "larger",
    ];
    let is_error = |line: &&String| {
        let line = line.to_lowercase();
        // libbpf and libxdp log errors even when they go on to succeed.
        !line.starts_with("lib") && ERROR_WORDS.iter().any(|word| line.contains(word))
    };
    LINES
        .lock()
        .iter()
        .find(is_error)
        .map(|line| line.trim_end_matches('.').to_owned())
}
