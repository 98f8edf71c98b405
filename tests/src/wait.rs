//! Waiting on a condition, never for a time.

use std::time::{Duration, Instant};

/// Long enough for a loaded machine. Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);

const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || match condition() {
        true => Ok(()),
        false => Err("it was not so".into()),
    });
}

/// Polls until `probe` gives a value. Its error says what it saw, and the last one is reported.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Result<T, String>) -> T {
    wait_within(DEADLINE, what, probe)
}

/// [`wait_for`] with a deadline of the caller's.
#[track_caller]
pub fn wait_within<T>(
    deadline: Duration,
    what: &str,
    mut probe: impl FnMut() -> Result<T, String>,
) -> T {
    let start = Instant::now();
    let mut pause = Duration::from_micros(200);
    loop {
        // Read first, so that the last probe starts after the deadline however long we stalled.
        let expired = start.elapsed() > deadline;
        match probe() {
            Ok(value) => return value,
            Err(seen) if expired => panic!("waited {deadline:?} until {what}; last seen: {seen}"),
            Err(_) => std::thread::sleep(pause),
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
