//! Starting DPDK's environment, once for the process.

use std::ffi::CString;
use std::io;

use holdfast_dpdk_sys as ffi;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::log;
use crate::PortError;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// What the ports need of EAL.
pub(super) struct Needs {
    pub pci_devices: Vec<String>,
    pub megabytes: usize,
}

/// Starts EAL, unless it runs already: it can be started only once, so the first arguments stay.
pub(super) fn start(given: &[String], needs: &Needs) -> Result<(), PortError> {
    static STARTED: Mutex<bool> = Mutex::new(false);
    let mut started = STARTED.lock();
    if *started {
        return Ok(());
    }
    let failure = |cause: String| PortError::Eal {
        remedy: remedy(&cause),
        cause,
    };
    let affinity = sched_getaffinity(THIS_THREAD).map_err(|error| failure(error.to_string()))?;
    let cpu = (0..CpuSet::count())
        .find(|&cpu| affinity.is_set(cpu) == Ok(true))
        .unwrap_or(0);
    let arguments = arguments(given, needs, cpu, free_hugepage_megabytes());
    tracing::debug!(?arguments, "starting EAL");
    // EAL keeps pointers into its arguments, so they are never freed.
    let argv = arguments
        .into_iter()
        .map(|argument| CString::new(argument).map(CString::into_raw));
    let mut argv = argv
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| failure(error.to_string()))?;
    let argc = argv.len() as i32;
    argv.push(std::ptr::null_mut());

    if !has_option(given, &["--log-level"]) {
        log::capture();
    }
    // SAFETY: `argv` holds `argc` strings that live for ever.
    let result = unsafe { ffi::hf_eal_init(argc, argv.leak().as_mut_ptr()) };
    // EAL pins its caller, and every thread started later would inherit that.
    sched_setaffinity(THIS_THREAD, &affinity).map_err(|error| failure(error.to_string()))?;
    if result < 0 {
        return Err(failure(log::first_error().unwrap_or_else(|| {
            io::Error::from_raw_os_error(-result).to_string()
        })));
    }
    *started = true;
    Ok(())
}

fn remedy(cause: &str) -> &'static str {
    let cause = cause.to_lowercase();
    if cause.contains("hugepage") || cause.contains("memory") {
        "reserve hugepages with 'sysctl vm.nr_hugepages=512', or add --no-huge to the EAL arguments"
    } else if cause.contains("lock") {
        "give this daemon a --file-prefix of its own in the EAL arguments"
    } else if cause.contains("permi") {
        "run as root"
    } else {
        "check the EAL arguments, and add --log-level=debug to them for DPDK's own account"
    }
}

pub(super) fn has_option(arguments: &[String], names: &[&str]) -> bool {
    let matches = |argument: &str, name: &str| {
        let is_short = name.len() == 2;
        argument
            .strip_prefix(name)
            .is_some_and(|rest| is_short || rest.is_empty() || rest.starts_with('='))
    };
    arguments
        .iter()
        .any(|argument| names.iter().any(|name| matches(argument, name)))
}

/// The operator's arguments, with defaults for whatever they leave open.
fn arguments(
    given: &[String],
    needs: &Needs,
    cpu: usize,
    hugepage_megabytes: usize,
) -> Vec<String> {
    let has = |names: &[&str]| has_option(given, names);
    let mut arguments = vec!["holdfast".to_owned()];
    arguments.extend_from_slice(given);
    let mut add = |words: &[&str]| arguments.extend(words.iter().map(|&word| word.to_owned()));

    // The workers are our own threads, so EAL needs none.
    if !has(&["-l", "-c", "--lcores"]) {
        add(&["--lcores", &format!("0@{cpu}")]);
    }
    if !has(&["--no-pci", "-a", "--allow", "-b", "--block"]) {
        if needs.pci_devices.is_empty() {
            add(&["--no-pci"]);
        }
        needs
            .pci_devices
            .iter()
            .for_each(|device| add(&["-a", device]));
    }
    if !has(&["--telemetry", "--no-telemetry"]) {
        add(&["--no-telemetry"]);
    }
    let no_huge =
        has(&["--no-huge"]) || (!wants_hugepages(given) && hugepage_megabytes < needs.megabytes);
    if no_huge && !has(&["--no-huge"]) {
        add(&["--no-huge"]);
    }
    if no_huge && !has(&["-m"]) {
        // Only the part that is used is ever touched, so there is room to spare.
        add(&["-m", &(2 * needs.megabytes).to_string()]);
    }
    // With no files to share, any number of daemons can run side by side.
    if !has(&["--in-memory", "--no-shconf", "--file-prefix", "--proc-type"]) {
        add(&[if has(&["--legacy-mem", "--huge-unlink"]) {
            "--no-shconf"
        } else {
            "--in-memory"
        }]);
    }
    if no_huge {
        // EAL refuses --in-memory beside --no-huge, where --no-shconf means the same.
        for argument in arguments
            .iter_mut()
            .filter(|argument| *argument == "--in-memory")
        {
            *argument = "--no-shconf".to_owned();
        }
    }
    arguments
}

pub(super) fn wants_hugepages(given: &[String]) -> bool {
    has_option(
        given,
        &[
            "--huge-dir",
            "--huge-unlink",
            "--huge-worker-stack",
            "--socket-mem",
            "--socket-limit",
            "--single-file-segments",
            "--match-allocations",
        ],
    )
}

pub(super) fn free_hugepage_megabytes() -> usize {
    let meminfo = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let field = |name: &str| {
        let value = meminfo
            .lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
        value
            .and_then(|value| value.parse::<usize>().ok())
            .unwrap_or(0)
    };
    field("HugePages_Free:") * field("Hugepagesize:") / 1024
}

/// Gives this thread a cache in the mbuf pool, if it has none yet.
#[inline]
pub(crate) fn register_thread() {
    struct Registration(bool);

    impl Drop for Registration {
        fn drop(&mut self) {
            if self.0 {
                // SAFETY: this thread registered.
                unsafe { ffi::hf_thread_unregister() };
            }
        }
    }

    thread_local! {
        // SAFETY: only the holder of a DPDK poller gets here, so EAL has started.
        static REGISTRATION: Registration = Registration(unsafe { ffi::hf_thread_register() });
    }
    REGISTRATION.with(|_| ());
}

#[cfg(test)]
mod tests {
    use super::*;

    fn completed(given: &str, pci_devices: &[&str], hugepage_megabytes: usize) -> String {
        let given: Vec<_> = given.split_whitespace().map(String::from).collect();
        let pci_devices = pci_devices.iter().map(|&device| device.into()).collect();
        arguments(
            &given,
            &Needs {
                pci_devices,
                megabytes: 100,
            },
            3,
            hugepage_megabytes,
        )[1..]
            .join(" ")
    }

    #[test]
    fn defaults_use_hugepages_if_there_are_enough() {
        assert_eq!(
            completed("", &[], 99),
            "--lcores 0@3 --no-pci --no-telemetry --no-huge -m 200 --no-shconf"
        );
        assert_eq!(
            completed("", &["03:00.0"], 100),
            "--lcores 0@3 -a 03:00.0 --no-telemetry --in-memory"
        );
    }

    #[test]
    fn the_operators_choices_stand() {
        assert_eq!(
            completed(
                "--no-huge -m 512 --no-pci --in-memory -l 0 --file-prefix x",
                &[],
                1000
            ),
            "--no-huge -m 512 --no-pci --no-shconf -l 0 --file-prefix x --no-telemetry"
        );
        let given = "-l0 --socket-mem=64 --block=03:00.1 --telemetry --file-prefix=x";
        assert_eq!(completed(given, &["03:00.0"], 0), given);
    }
}
