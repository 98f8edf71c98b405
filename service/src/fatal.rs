//! Ending a daemon that can no longer do its job, so that it does not look alive.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::Display;

use tracing::error;

use crate::{log, sys};

/// `EX_SOFTWARE`.
const STATUS: i32 = 70;

/// There is no core dump, as the ports would stay attached while it is written.
pub fn end(cause: impl Display) -> ! {
    log::limit_rate();
    error!("{cause}; exiting");
    sys::exit_at_once(STATUS)
}

/// Makes a panic on any thread, or in any task, end the process.
pub fn end_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::limit_rate();
        let trace = Backtrace::capture();
        if trace.status() == BacktraceStatus::Captured {
            trace.to_string().lines().for_each(|line| error!("{line}"));
        }
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("without a name");
        end(format!("thread {name} {panic}").replacen(":\n", ": ", 1))
    }));
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::{env, thread};

    use super::*;

    #[test]
    fn a_panic_on_another_thread_ends_the_process() {
        const IS_CHILD: &str = "HOLDFAST_TEST_CHILD";
        if env::var_os(IS_CHILD).is_some() {
            log::init();
            end_on_panic();
            let worker = thread::Builder::new().name("worker-7".into());
            return drop(worker.spawn(|| panic!("a bug")).unwrap().join());
        }
        let mut child = Command::new(env::current_exe().unwrap());
        let child = child.arg("a_panic_on_another").env(IS_CHILD, "1");
        let output = child.env_remove("HOLDFAST_LOG").output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(STATUS), "{log}");
        assert!(log.contains("thread worker-7 panicked at"), "{log}");
        assert!(log.ends_with(": a bug; exiting\n"), "{log}");
    }
}
