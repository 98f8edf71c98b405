//! Whether the host can have these `dpdk` ports. EAL is not started.

use std::path::Path;

use super::devargs::{Devargs, Family};
use super::eal;
use super::plan::Plan;
use crate::sys::interface::Interface;
use crate::{PortError, PortOptions, PortSpec, Preflight};

/// A TAP, and about what a driver opens.
const DESCRIPTORS_A_PORT: u64 = 12;
/// The kernel drivers that leave a NIC to DPDK without vfio, or share it.
const OTHER_DRIVERS: [&str; 5] = [
    "igb_uio",
    "uio_pci_generic",
    "mlx4_core",
    "mlx5_core",
    "mana",
];

pub(crate) fn preflight(specs: &[PortSpec], options: &PortOptions, found: &mut Preflight) {
    let (mut plannable, mut first) = (Vec::new(), None);
    for spec in specs {
        let PortSpec::Dpdk { name, devargs } = spec else {
            plannable.push(spec.clone());
            continue;
        };
        first.get_or_insert(name);
        found.descriptors += DESCRIPTORS_A_PORT;
        match Plan::new(std::slice::from_ref(spec), options) {
            Ok(_) => plannable.push(spec.clone()),
            Err(error) => found.errors.push(error),
        }
        let is_taken = match Interface::open(name) {
            Ok(interface) => interface.driver() != "tun",
            Err(error) => matches!(error, PortError::NotEthernet(_)),
        };
        if is_taken {
            let cause = "an interface that is no TAP has this name";
            (found.errors).push(PortError::unusable(name, cause, "give the port another"));
        }
        let devargs = Devargs::new(devargs);
        if devargs.family() == Family::Pci {
            let nic = check_nic(Path::new("/"), name, devargs.device());
            found.errors.extend(nic.err());
        }
    }
    let Some(first) = first else { return };
    if !Path::new("/dev/net/tun").exists() {
        let remedy = "run 'modprobe tun', or pass the device to the container";
        (found.errors).push(PortError::unusable(
            first,
            "/dev/net/tun is missing",
            remedy,
        ));
    }
    match Plan::new(&plannable, options) {
        Ok(plan) => check_hugepages(&plan, options, found),
        Err(error) => found.errors.push(error),
    }
}

/// Only a warning, since a running daemon may hold the pages, or a mount may have another size.
fn check_hugepages(plan: &Plan<'_>, options: &PortOptions, found: &mut Preflight) {
    let (given, free) = (&options.eal_args, eal::free_hugepage_megabytes());
    let needed = plan.needs(options.workers).megabytes;
    let Some(first) = plan.candidates.first() else {
        return;
    };
    if free < needed
        && !eal::has_option(given, &["--no-huge"])
        && (plan.dma || eal::wants_hugepages(given))
    {
        found.warnings.push(PortError::unusable(
            first.name,
            format!("a start needs {needed} MiB of hugepages, and {free} are free"),
            format!(
                "reserve them with 'sysctl vm.nr_hugepages={}'",
                needed.div_ceil(2)
            ),
        ));
    }
}

fn check_nic(root: &Path, port: &str, address: &str) -> Result<(), PortError> {
    let fault = |cause: String, remedy: &str| Err(PortError::unusable(port, cause, remedy));
    let has_domain = address.matches(':').count() > 1;
    let domain = if has_domain { "" } else { "0000:" };
    let address = format!("{domain}{}", address.to_lowercase());
    let device = root.join("sys/bus/pci/devices").join(&address);
    if !device.exists() {
        let cause = format!("there is no PCI device {address}");
        return fault(cause, "pick an address from 'lspci -D'");
    }
    let driver = device.join("driver").read_link().unwrap_or_default();
    let driver = driver.file_name().and_then(|name| name.to_str());
    match driver.unwrap_or("no driver") {
        "vfio-pci" if !root.join("dev/vfio/vfio").exists() => fault(
            "/dev/vfio/vfio is missing".into(),
            "pass /dev/vfio to the container",
        ),
        driver if driver == "vfio-pci" || OTHER_DRIVERS.contains(&driver) => Ok(()),
        driver => {
            let iommu = match device.join("iommu_group").exists() {
                true => "",
                false => "turn the IOMMU on (intel_iommu=on, and in the firmware), then ",
            };
            fault(
                format!("{address} is bound to {driver}"),
                &format!("{iommu}run 'modprobe vfio-pci; dpdk-devbind.py -b vfio-pci {address}'"),
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn each_step_towards_vfio_is_named() {
        let root = tempfile::tempdir().unwrap();
        let check = || check_nic(root.path(), "p0", "03:00.0");
        let says = |words| assert!(check().unwrap_err().to_string().contains(words), "{words}");
        says("lspci");
        let device = root.path().join("sys/bus/pci/devices/0000:03:00.0");
        fs::create_dir_all(&device).unwrap();
        says("IOMMU");
        fs::create_dir(device.join("iommu_group")).unwrap();
        says("no driver; run 'modprobe vfio-pci");
        symlink("../drivers/vfio-pci", device.join("driver")).unwrap();
        says("/dev/vfio");
        fs::create_dir_all(root.path().join("dev/vfio/vfio")).unwrap();
        check().unwrap();
    }
}
