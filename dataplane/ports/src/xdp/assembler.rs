//! Just enough of an eBPF assembler (RFC 9669) for one program, so that the build needs no clang.

use std::os::fd::{AsFd, AsRawFd};

use crate::sys::bpf::Instruction;

#[derive(Clone, Copy)]
pub(super) struct Register(pub u8);

#[derive(Clone, Copy)]
pub(super) enum Width {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
}

/// An unsigned comparison.
#[derive(Clone, Copy)]
pub(super) enum Test {
    Equal = 0x10,
    NotEqual = 0x50,
    Above = 0x20,
    AtLeast = 0x30,
    AtMost = 0xb0,
}

#[derive(Clone, Copy)]
pub(super) enum Operand {
    Register(Register),
    Value(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(value: i32) -> Self {
        Self::Value(value)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Label(usize);

#[derive(Default)]
pub(super) struct Assembler {
    code: Vec<Instruction>,
    /// Where each label has been placed.
    places: Vec<Option<usize>>,
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    pub fn label(&mut self) -> Label {
        self.places.push(None);
        Label(self.places.len() - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.places[label.0] = Some(self.code.len());
    }

    pub fn set(&mut self, to: Register, from: impl Into<Operand>) {
        self.with_operand(0xb7, to, from.into());
    }

    pub fn add(&mut self, to: Register, value: i32) {
        self.with_operand(0x07, to, value.into());
    }

    pub fn and(&mut self, to: Register, value: i32) {
        self.with_operand(0x57, to, value.into());
    }

    pub fn load(&mut self, width: Width, to: Register, base: Register, offset: i16) {
        self.code.push(Instruction::new(
            0x61 | width as u8,
            to.0,
            base.0,
            offset,
            0,
        ));
    }

    pub fn store_u32(&mut self, base: Register, offset: i16, from: impl Into<Operand>) {
        self.code.push(match from.into() {
            Operand::Register(from) => Instruction::new(0x63, base.0, from.0, offset, 0),
            Operand::Value(value) => Instruction::new(0x62, base.0, 0, offset, value),
        });
    }

    /// Loads a map, as the argument of a helper.
    pub fn map(&mut self, to: Register, map: impl AsFd) {
        let fd = map.as_fd().as_raw_fd();
        self.code.push(Instruction::new(0x18, to.0, 1, 0, fd));
        self.code.push(Instruction::new(0, 0, 0, 0, 0));
    }

    /// Turns 16 bits in network byte order into a number.
    pub fn swap_from_wire_u16(&mut self, register: Register) {
        self.code.push(Instruction::new(0xdc, register.0, 0, 0, 16));
    }

    pub fn jump_if(&mut self, left: Register, test: Test, right: impl Into<Operand>, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.with_operand(0x05 | test as u8, left, right.into());
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.code.push(Instruction::new(0x05, 0, 0, 0, 0));
    }

    pub fn call(&mut self, helper: i32) {
        self.code.push(Instruction::new(0x85, 0, 0, 0, helper));
    }

    pub fn exit(&mut self) {
        self.code.push(Instruction::EXIT);
    }

    pub fn finish(mut self) -> Vec<Instruction> {
        for (at, label) in self.jumps {
            let place = self.places[label.0].expect("every label is placed");
            self.code[at].offset = place as i16 - at as i16 - 1;
        }
        self.code
    }

    fn with_operand(&mut self, opcode: u8, to: Register, operand: Operand) {
        self.code.push(match operand {
            Operand::Register(from) => Instruction::new(opcode | 0x08, to.0, from.0, 0, 0),
            Operand::Value(value) => Instruction::new(opcode, to.0, 0, 0, value),
        });
    }
}
