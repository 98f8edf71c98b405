//! Ports in another process, which is this program running one test again.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};

use crate::router::{open, options};

const CHILD: &str = "HOLDFAST_TEST_CHILD";
const READY: &str = "ports are open";

/// It is killed when dropped.
pub struct Daemon(Child);

impl Daemon {
    /// Runs `test`, which must begin with [`Self::act`], until its ports are open.
    pub fn start(test: &str) -> Self {
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", test, "--nocapture"])
            .env(CHILD, "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let mut daemon = Self(child.unwrap());
        let mut lines = BufReader::new(daemon.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with(READY)));
        daemon
    }

    /// Returns whether this is the child, which holds the ports for as long as its parent lives.
    pub fn act(specs: &[&str]) -> bool {
        let is_child = std::env::var_os(CHILD).is_some();
        if is_child {
            let _ports = open(specs, &options(1)).unwrap();
            println!("{READY}");
            std::io::stdin().read_to_end(&mut Vec::new()).unwrap();
        }
        is_child
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}
