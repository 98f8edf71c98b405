//! The package's programs, units and control files.

use holdfast_tests::{command, run};

use super::programs::ping_through;
use super::{packaged, packaged_program, packaged_text};

/// The words of a setting of a daemon's unit.
fn setting(daemon: &str, key: &str) -> Vec<String> {
    let unit = packaged_text(&format!("/lib/systemd/system/{daemon}.service"));
    let mut lines = unit.lines();
    let value = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    let value = value.unwrap_or_else(|| panic!("{daemon}.service has no {key}"));
    value.split(' ').map(Into::into).collect()
}

#[test]
fn the_units_commands_forward_a_ping_with_the_units_capabilities() {
    ping_through(|name| {
        if name == "holdfast" {
            return packaged_program(name);
        }
        assert_eq!(setting(name, "Type"), ["notify"]);
        assert_eq!(setting(name, "RuntimeDirectoryPreserve"), ["yes"]);
        let capabilities = setting(name, "CapabilityBoundingSet").join(",");
        let capabilities = capabilities.replace("CAP_", "+").to_lowercase();
        let mut start = command(&format!("setpriv --bounding-set=-all,{capabilities}"));
        for word in setting(name, "ExecStart") {
            if word.starts_with('/') {
                start.arg(packaged(&word));
            } else if !word.starts_with('$') {
                start.arg(word);
            }
        }
        start
    });
}

#[test]
fn everything_in_etc_is_a_conffile() {
    let mut find = command("find");
    find.arg(packaged("/etc"));
    let found = run(find.args(["-type", "f", "-printf", "/etc/%P\n"]), "").success();
    let conffiles = packaged_text("DEBIAN/conffiles");
    assert!(found.contains("/etc/holdfast/holdfastd.toml"), "{found}");
    for file in found.lines() {
        assert!(conffiles.lines().any(|line| line == file), "{file}");
    }
}

#[test]
fn it_depends_on_dpdk_only_if_the_daemon_does() {
    let daemon = packaged("/usr/sbin/holdfastd");
    let libraries = run(command("readelf -d").arg(daemon), "").success();
    let has_dpdk = libraries.contains("librte_eal");
    let control = packaged_text("DEBIAN/control");
    assert!(control.contains("libc6 (>= "), "{control}");
    for package in ["librte-eal", "librte-mempool-ring"] {
        assert_eq!(control.contains(package), has_dpdk, "{control}");
    }
    let drop_in = packaged("/lib/systemd/system/holdfastd.service.d/dpdk.conf");
    assert_eq!(drop_in.exists(), has_dpdk);
}
