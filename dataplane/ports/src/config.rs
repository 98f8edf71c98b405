//! The ports and their options, as the operator writes them.

use std::fmt;
use std::str::FromStr;

use strum::{Display, EnumString};

use crate::PortError;

/// Linux's limit on an interface name.
const MAX_NAME_LEN: usize = 15;

/// The driver behind a port.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq)]
#[strum(serialize_all = "lowercase")]
pub enum PortKind {
    Xdp,
    Dpdk,
}

/// One port, written `[xdp:]IFNAME` or `dpdk:NAME=DEVARGS`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortSpec {
    /// AF_XDP on an existing interface.
    Xdp { name: String },
    /// A DPDK device, and the name of the TAP that stands in for it.
    Dpdk { name: String, devargs: String },
}

impl PortSpec {
    /// The name of the port's Linux interface.
    pub fn name(&self) -> &str {
        match self {
            Self::Xdp { name } | Self::Dpdk { name, .. } => name,
        }
    }

    pub fn kind(&self) -> PortKind {
        match self {
            Self::Xdp { .. } => PortKind::Xdp,
            Self::Dpdk { .. } => PortKind::Dpdk,
        }
    }

    /// The Linux interface that a `dpdk` port's driver works through, if there is one.
    pub fn backing_interface(&self) -> Option<&str> {
        let Self::Dpdk { devargs, .. } = self else {
            return None;
        };
        devargs.split(',').find_map(|it| it.strip_prefix("iface="))
    }
}

impl FromStr for PortSpec {
    type Err = PortError;

    fn from_str(text: &str) -> Result<Self, PortError> {
        let invalid = |reason| PortError::InvalidSpec {
            spec: text.to_owned(),
            reason,
        };
        let spec = match text.split_once(':') {
            None => Self::Xdp { name: text.into() },
            Some(("xdp", name)) => Self::Xdp { name: name.into() },
            Some(("dpdk", rest)) => match rest.split_once('=') {
                Some((name, devargs)) if !devargs.is_empty() && !devargs.contains('\0') => {
                    Self::Dpdk {
                        name: name.into(),
                        devargs: devargs.into(),
                    }
                }
                _ => return Err(invalid("it names no DPDK device")),
            },
            Some(_) => return Err(invalid("the kind is neither xdp nor dpdk")),
        };
        if !is_interface_name(spec.name()) {
            return Err(invalid(
                "an interface name has 1 to 15 characters and no space, comma, colon, / or %",
            ));
        }
        Ok(spec)
    }
}

fn is_interface_name(name: &str) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !name.contains(|c: char| c.is_whitespace() || "/:%,\0".contains(c))
}

impl fmt::Display for PortSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Xdp { name } => write!(f, "xdp:{name}"),
            Self::Dpdk { name, devargs } => write!(f, "dpdk:{name}={devargs}"),
        }
    }
}

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, Default, Display, EnumString, PartialEq, Eq)]
#[strum(serialize_all = "lowercase")]
#[strum(parse_err_ty = PortError, parse_err_fn = invalid_mode)]
pub enum XdpMode {
    /// Native where the driver allows it, else generic.
    #[default]
    Auto,
    /// In the driver.
    Native,
    /// In the network stack: slower, but on any interface.
    Generic,
}

fn invalid_mode(text: &str) -> PortError {
    PortError::InvalidXdpMode(text.to_owned())
}

/// Settings that all ports share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortOptions {
    /// Arguments for DPDK's EAL, without a program name. Defaults fill in what they leave open.
    pub eal_args: Vec<String>,
    /// How many [`WorkerQueues`](crate::WorkerQueues) to make.
    pub workers: usize,
    /// Never sleep when idle.
    pub busy_poll: bool,
    pub xdp_mode: XdpMode,
    /// The MTU that the buffers must have room for, if an interface has no larger one already.
    pub max_mtu: u32,
}

impl Default for PortOptions {
    fn default() -> Self {
        Self {
            eal_args: Vec::new(),
            workers: 1,
            busy_poll: false,
            xdp_mode: XdpMode::Auto,
            max_mtu: 1500,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn specs_parse_and_print() {
        for (text, printed) in [
            ("eth0", "xdp:eth0"),
            ("xdp:eth0.7", "xdp:eth0.7"),
            ("dpdk:p0=0000:03:00.0", "dpdk:p0=0000:03:00.0"),
            ("dpdk:p0=net_null0,no-rx=1", "dpdk:p0=net_null0,no-rx=1"),
        ] {
            assert_eq!(text.parse::<PortSpec>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn bad_specs_are_refused() {
        for text in [
            "",
            "xdp:",
            "tap:eth0",
            "dpdk:p0",
            "dpdk:p0=",
            "dpdk:=net_null0",
            "dpdk:net_af_packet0,iface=eth0",
            "sixteen-letters0",
            "a b",
        ] {
            assert!(text.parse::<PortSpec>().is_err(), "{text}");
        }
    }
}
