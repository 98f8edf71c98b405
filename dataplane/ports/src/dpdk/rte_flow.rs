//! `rte_flow`, for any thread that can afford to wait for a device.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_void};
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use holdfast_dpdk_sys as ffi;
use ipnet::IpNet;
use parking_lot::Mutex;

use super::device::{CALLS, Device};
use super::tap_pair::TapPair;
use super::tap_thread::TapPairs;
use super::{CONTROL, check};
use crate::PortId;
use crate::rte_flow::{DeviceInfo, Flow, FlowDevice};

const GONE: &str = "the device is gone";

/// The devices of the `dpdk` ports. It keeps none of them open.
#[derive(Clone)]
pub struct DpdkFlows(Weak<BTreeMap<PortId, Mutex<TapPair>>>);

pub struct Handle {
    /// A device's flows end with it, and its successor may have its number.
    device: Weak<Device>,
    /// None once it is destroyed.
    raw: Option<ffi::hf_flow_handle>,
}

/// Calls the device if it still exists, under the locks that keep other threads out of DPDK.
fn with_device<T>(device: &Weak<Device>, call: impl FnOnce(u16) -> T) -> Option<T> {
    let _control = CONTROL.lock();
    let device = device.upgrade()?;
    let _calls = CALLS.lock();
    Some(call(device.number))
}

/// # Safety
///
/// `text` is null or ends in NUL.
unsafe fn owned(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into())
}

impl DpdkFlows {
    pub(super) fn new(tap_pairs: &TapPairs) -> Self {
        Self(Arc::downgrade(tap_pairs))
    }

    fn device(&self, port: PortId) -> Weak<Device> {
        let tap_pairs = self.0.upgrade();
        let tap_pair = tap_pairs.as_ref().and_then(|all| all.get(&port));
        tap_pair.map_or_else(Weak::new, |it| it.lock().device())
    }

    /// None while the port has no device.
    pub fn describe(&self, port: PortId) -> Option<DeviceInfo> {
        // SAFETY: the device is open, the structure is plain data, and its strings are the device's.
        with_device(&self.device(port), |number| unsafe {
            let mut facts = std::mem::zeroed();
            check(ffi::hf_port_switch(number, &mut facts)).ok()?;
            let name = owned(facts.name).unwrap_or_default();
            Some(DeviceInfo {
                number,
                name: owned(facts.device).unwrap_or_default(),
                switch: (facts.has_switch).then_some((name, facts.domain, facts.port)),
            })
        })?
    }
}

impl FlowDevice for DpdkFlows {
    type Handle = Handle;

    fn create(&mut self, flow: &Flow) -> Result<Handle, String> {
        if let Some(obstacle) = flow.pattern.obstacle() {
            return Err(obstacle.into());
        }
        let device = self.device(flow.port);
        let output = self.device(flow.redirect.map_or(flow.port, |redirect| redirect.port));
        let _control = CONTROL.lock();
        let output = output.upgrade().ok_or(GONE)?;
        // SAFETY: both devices are open, the handle is plain data, and the error is copied at once.
        let created = with_device(&device, |number| unsafe {
            let mut raw = std::mem::zeroed();
            let flow = to_c(flow, number, output.number);
            owned(ffi::hf_flow_create(&flow, &mut raw)).map_or(Ok(raw), Err)
        });
        let raw = created.ok_or(GONE)?.inspect_err(|message| {
            tracing::debug!("rte_flow: {message}: {}", read_back(flow).join(" / "));
        })?;
        let raw = Some(raw);
        Ok(Handle { device, raw })
    }

    fn destroy(&mut self, handle: &mut Handle) -> Result<(), String> {
        let Some(raw) = &handle.raw else {
            return Ok(());
        };
        // SAFETY: the flow exists, since its device is open and it has not been destroyed.
        let destroy = |_| unsafe { owned(ffi::hf_flow_destroy(raw)) };
        if let Some(message) = with_device(&handle.device, destroy).flatten() {
            return Err(message);
        }
        handle.raw = None;
        Ok(())
    }

    fn count(&mut self, handle: &Handle) -> Option<[u64; 2]> {
        let (raw, mut packets, mut bytes) = (handle.raw.as_ref()?, 0, 0);
        // SAFETY: as in `destroy`.
        let count = |_| unsafe { ffi::hf_flow_count(raw, &mut packets, &mut bytes) };
        with_device(&handle.device, count)?.then_some([packets, bytes])
    }
}

fn to_c(flow: &Flow, port: u16, output: u16) -> ffi::hf_flow {
    let pattern = &flow.pattern;
    let bytes = |prefix: Option<IpNet>, part: fn(&IpNet) -> IpAddr| match prefix.as_ref().map(part)
    {
        Some(IpAddr::V4(it)) => (u128::from(it.to_bits()) << 96).to_be_bytes(),
        Some(IpAddr::V6(it)) => it.octets(),
        None => [0; 16],
    };
    ffi::hf_flow {
        priority: flow.priority,
        port,
        mac: flow.mac,
        ipv6: pattern.ipv6,
        spec: ffi::hf_fields {
            source: bytes(pattern.source, IpNet::network),
            destination: bytes(pattern.destination, IpNet::network),
            source_port: pattern.source_ports.map_or(0, |[first, _]| first),
            destination_port: pattern.destination_ports.map_or(0, |[first, _]| first),
            protocol: pattern.protocol.unwrap_or(0),
            dscp: pattern.dscp.unwrap_or(0),
            ttl: 0,
        },
        mask: ffi::hf_fields {
            source: bytes(pattern.source, IpNet::netmask),
            destination: bytes(pattern.destination, IpNet::netmask),
            source_port: pattern.source_ports.map_or(0, |_| u16::MAX),
            destination_port: pattern.destination_ports.map_or(0, |_| u16::MAX),
            protocol: pattern.protocol.map_or(0, |_| u8::MAX),
            dscp: pattern.dscp.map_or(0, |_| 0x3f),
            ttl: if pattern.expiring { !1 } else { 0 },
        },
        forwards: flow.redirect.is_some(),
        output,
        new_source: flow.redirect.map_or([0; 6], |redirect| redirect.source),
        new_destination: flow
            .redirect
            .map_or([0; 6], |redirect| redirect.destination),
    }
}

/// The attributes, items and actions that a driver is given for a flow, each as DPDK's name for
/// it and then its bytes and its mask's in hex. Ports keep Holdfast's numbers.
pub fn read_back(flow: &Flow) -> Vec<String> {
    unsafe extern "C" fn read(
        lines: *mut c_void,
        name: *const c_char,
        value: *const u8,
        mask: *const u8,
        len: usize,
    ) {
        // SAFETY: the shim passes a string, `len` bytes at each pointer that is set, and our `lines`.
        unsafe {
            let mut line = owned(name).unwrap_or_default();
            for bytes in [value, mask].into_iter().filter(|it| !it.is_null()) {
                line.push(' ');
                let bytes = std::slice::from_raw_parts(bytes, len);
                line.extend(bytes.iter().map(|byte| format!("{byte:02x}")));
            }
            (*lines.cast::<Vec<String>>()).push(line);
        }
    }
    let output = flow.redirect.map_or(flow.port, |redirect| redirect.port);
    let (flow, mut lines) = (to_c(flow, flow.port.0, output.0), Vec::<String>::new());
    // SAFETY: `read` is called only meanwhile, and with `lines`.
    unsafe { ffi::hf_flow_read_back(&flow, Some(read), (&raw mut lines).cast()) };
    lines
}
