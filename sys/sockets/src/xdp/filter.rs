//! The instructions of the XDP program. They are assembled here, because they hold the node's address and ports, and
//! so that a build needs no BPF compiler.

use std::{net::IpAddr, os::fd::RawFd};

/// A page, less the room that the kernel keeps ahead of a frame. Longer frames go to the kernel.
pub const MAX_FRAME_BYTES: usize = 4096 - 256;

/// The datagrams to take: untagged, whole, without IP options, and for these ports of this address.
#[derive(Clone, Copy, Debug)]
pub struct Filter {
    pub address: IpAddr,
    pub first_port: u16,
    pub ports: u16,
}

/// `struct bpf_insn`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(super) struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    constant: i32,
}

const LOAD_8: u8 = 0x71;
const LOAD_16: u8 = 0x69;
const LOAD_32: u8 = 0x61;
const LOAD_MAP: u8 = 0x18;
const COPY: u8 = 0xbf;
const SET: u8 = 0xb7;
const ADD: u8 = 0x07;
const AND: u8 = 0x57;
const FROM_BIG_ENDIAN: u8 = 0xdc;
const IF_ABOVE_REGISTER: u8 = 0x2d;
const IF_NOT_ABOVE_REGISTER: u8 = 0xbd;
const IF_NOT_BELOW: u8 = 0x35;
const IF_UNEQUAL_32: u8 = 0x56;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

// Registers.
const RESULT: u8 = 0;
const CONTEXT: u8 = 1;
const START: u8 = 2;
const END: u8 = 3;
const SCRATCH: u8 = 4;
const ARGUMENTS: [u8; 3] = [1, 2, 3];

// Offsets in `struct xdp_md`.
const DATA: i16 = 0;
const DATA_END: i16 = 4;
const RX_QUEUE_INDEX: i16 = 16;

const PSEUDO_MAP_FD: u8 = 1;
const REDIRECT_MAP: i32 = 51;
const XDP_PASS: i32 = 2;
const UDP: u8 = 17;

#[derive(Default)]
struct Assembler {
    instructions: Vec<Instruction>,
    /// The jumps to the end that passes a frame to the kernel.
    passes: Vec<usize>,
}

impl Assembler {
    fn put(&mut self, code: u8, target: u8, source: u8, offset: i16, constant: i32) {
        let registers =
            if cfg!(target_endian = "little") { source << 4 | target } else { target << 4 | source };
        self.instructions.push(Instruction { code, registers, offset, constant });
    }

    /// Compares the scratch register with another, or with a constant.
    fn pass_if(&mut self, condition: u8, source: u8, constant: i32) {
        self.passes.push(self.instructions.len());
        self.put(condition, SCRATCH, source, 0, constant);
    }

    fn pass_if_end(&mut self, condition: u8, bytes: usize) {
        self.put(COPY, SCRATCH, START, 0, 0);
        self.put(ADD, SCRATCH, 0, 0, bytes as i32);
        self.pass_if(condition, END, 0);
    }

    /// `expected` is one byte, or an even number.
    fn require(&mut self, at: i16, expected: &[u8]) {
        for (part, at) in expected.chunks(2).zip((at..).step_by(2)) {
            let (load, value) = match *part {
                [first, second] => (LOAD_16, u16::from_ne_bytes([first, second])),
                _ => (LOAD_8, part[0].into()),
            };
            self.put(load, SCRATCH, START, at, 0);
            self.pass_if(IF_UNEQUAL_32, 0, value.into());
        }
    }

    fn finish(mut self) -> Vec<Instruction> {
        let end = self.instructions.len();
        self.passes.iter().for_each(|jump| self.instructions[*jump].offset = (end - jump - 1) as i16);
        self.put(SET, RESULT, 0, 0, XDP_PASS);
        self.put(EXIT, 0, 0, 0, 0);
        self.instructions
    }
}

impl Filter {
    /// `sockets` maps each receive queue to its socket. A frame on a queue that has none goes to the kernel.
    pub(super) fn assemble(&self, sockets: RawFd) -> Vec<Instruction> {
        let udp_at: i16 = if self.address.is_ipv4() { 14 + 20 } else { 14 + 40 };
        let mut code = Assembler::default();
        code.put(LOAD_32, START, CONTEXT, DATA, 0);
        code.put(LOAD_32, END, CONTEXT, DATA_END, 0);
        code.pass_if_end(IF_ABOVE_REGISTER, udp_at as usize + 8);
        code.pass_if_end(IF_NOT_ABOVE_REGISTER, MAX_FRAME_BYTES + 1);
        match self.address {
            IpAddr::V4(address) => {
                const FRAGMENT_BITS: u16 = 0x3fff;
                code.require(12, &[0x08, 0x00]);
                code.require(14, &[0x45]);
                code.require(23, &[UDP]);
                code.require(30, &address.octets());
                code.put(LOAD_16, SCRATCH, START, 20, 0);
                code.put(AND, SCRATCH, 0, 0, FRAGMENT_BITS.to_be().into());
                code.pass_if(IF_UNEQUAL_32, 0, 0);
            }
            IpAddr::V6(address) => {
                code.require(12, &[0x86, 0xdd]);
                code.require(20, &[UDP]);
                code.require(38, &address.octets());
            }
        }
        code.put(LOAD_16, SCRATCH, START, udp_at + 2, 0);
        code.put(FROM_BIG_ENDIAN, SCRATCH, 0, 0, 16);
        code.put(ADD, SCRATCH, 0, 0, -i32::from(self.first_port));
        code.pass_if(IF_NOT_BELOW, 0, self.ports.into());

        let [map, key, otherwise] = ARGUMENTS;
        code.put(LOAD_32, key, CONTEXT, RX_QUEUE_INDEX, 0);
        // This one takes the room of two instructions.
        code.put(LOAD_MAP, map, PSEUDO_MAP_FD, 0, sockets);
        code.put(0, 0, 0, 0, 0);
        code.put(SET, otherwise, 0, 0, XDP_PASS);
        code.put(CALL, 0, 0, 0, REDIRECT_MAP);
        code.put(EXIT, 0, 0, 0, 0);
        code.finish()
    }
}
