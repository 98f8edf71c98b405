//! Maps, programs and links through bpf(2).
//!
//! Each request is the start of one member of `union bpf_attr`; Linux takes the rest as zero.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use super::check;

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const MAP_DELETE_ELEM: i32 = 3;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

/// # Safety
/// `request` must fit `command`, and the addresses in it must be valid for that command.
unsafe fn bpf<T>(command: i32, request: &T) -> io::Result<i32> {
    let request = std::ptr::from_ref(request);
    // SAFETY: the caller's promise.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, request, size_of::<T>()) } as i32)
}

/// # Safety
/// As [`bpf`], for a command that returns a new descriptor.
unsafe fn create<T>(command: i32, request: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    unsafe { bpf(command, request).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum MapKind {
    Array = 2,
    LongestPrefix = 11,
    XdpSockets = 17,
}

pub(crate) struct Map<K, V> {
    fd: OwnedFd,
    entries: PhantomData<(K, V)>,
}

impl<K, V> Map<K, V> {
    pub fn new(kind: MapKind, capacity: u32) -> io::Result<Self> {
        let no_preallocation = u32::from(kind == MapKind::LongestPrefix);
        let (key, value) = (size_of::<K>() as u32, size_of::<V>() as u32);
        // SAFETY: the request holds no address.
        let fd = unsafe {
            create(
                MAP_CREATE,
                &[kind as u32, key, value, capacity, no_preallocation],
            )
        }?;
        Ok(Self {
            fd,
            entries: PhantomData,
        })
    }

    pub fn insert(&self, key: &K, value: &V) -> io::Result<()> {
        self.change(MAP_UPDATE_ELEM, key, Some(value))
    }

    pub fn remove(&self, key: &K) -> io::Result<()> {
        self.change(MAP_DELETE_ELEM, key, None)
    }

    fn change(&self, command: i32, key: &K, value: Option<&V>) -> io::Result<()> {
        #[repr(C)]
        struct Request {
            map: [i32; 2],
            key: u64,
            value: u64,
        }
        let request = Request {
            map: [self.fd.as_raw_fd(), 0],
            key: std::ptr::from_ref(key) as u64,
            value: value.map_or(0, |value| std::ptr::from_ref(value) as u64),
        };
        // SAFETY: the map was made with the sizes of `K` and `V`, and Linux only reads them.
        unsafe { bpf(command, &request) }.map(drop)
    }
}

impl<K, V> AsFd for Map<K, V> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// `struct bpf_insn`, as RFC 9669 encodes it.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Instruction {
    opcode: u8,
    registers: u8,
    pub offset: i16,
    immediate: i32,
}

impl Instruction {
    pub const EXIT: Self = Self::new(0x95, 0, 0, 0, 0);

    pub const fn new(opcode: u8, to: u8, from: u8, offset: i16, immediate: i32) -> Self {
        let registers = if cfg!(target_endian = "little") {
            from << 4 | to
        } else {
            to << 4 | from
        };
        Self {
            opcode,
            registers,
            offset,
            immediate,
        }
    }

    /// A whole program that gives every packet the same verdict.
    #[cfg(feature = "dpdk")]
    pub const fn always(verdict: i32) -> [Self; 2] {
        [Self::new(0xb7, 0, 0, 0, verdict), Self::EXIT]
    }
}

/// A place on an interface where a program can run.
#[derive(Clone, Copy)]
pub(crate) struct Hook {
    program_type: u32,
    program_flags: u32,
    attach_type: u32,
    flags: u32,
}

impl Hook {
    pub const XDP_NATIVE: Self = Self {
        program_type: 6,
        program_flags: 0,
        attach_type: 37,
        flags: 1 << 2,
    };
    pub const XDP_GENERIC: Self = Self {
        flags: 1 << 1,
        ..Self::XDP_NATIVE
    };
    /// For a program that accepts frames of more than a page.
    #[cfg(feature = "dpdk")]
    pub const XDP_NATIVE_JUMBO: Self = Self {
        program_flags: 1 << 5,
        ..Self::XDP_NATIVE
    };
    #[cfg(feature = "dpdk")]
    pub const TC_INGRESS: Self = Self {
        program_type: 3,
        program_flags: 0,
        attach_type: 46,
        flags: 0,
    };
    #[cfg(feature = "dpdk")]
    pub const TC_EGRESS: Self = Self {
        attach_type: 47,
        ..Self::TC_INGRESS
    };

    /// Runs `code` here until the returned link is closed, which the death of the process does too.
    pub fn attach(self, ifindex: u32, code: &[Instruction]) -> io::Result<OwnedFd> {
        let program = self.load(code)?;
        let request = [
            program.as_raw_fd() as u32,
            ifindex,
            self.attach_type,
            self.flags,
        ];
        // SAFETY: the request holds no address.
        super::retry_while_busy(|| unsafe { create(LINK_CREATE, &request) })
    }

    fn load(self, code: &[Instruction]) -> io::Result<OwnedFd> {
        #[repr(C)]
        struct Request {
            program_type: u32,
            count: u32,
            code: u64,
            license: u64,
            log_and_version: [u32; 5],
            flags: u32,
            name: [u8; 16],
        }
        let request = Request {
            program_type: self.program_type,
            count: code.len() as u32,
            code: code.as_ptr() as u64,
            license: c"MIT OR Apache-2.0".as_ptr() as u64,
            log_and_version: [0; 5],
            flags: self.program_flags,
            name: *b"holdfast\0\0\0\0\0\0\0\0",
        };
        // SAFETY: Linux reads `count` instructions and a string that ends in NUL.
        unsafe { create(PROG_LOAD, &request) }
    }
}
