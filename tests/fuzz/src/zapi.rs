//! A ZAPI stream, read in every dialect and in both directions.

use crate::{Target, entries, in_package, read};

pub const TARGET: Target = Target {
    name: "zapi",
    check,
    seeds,
};

fn check(input: &[u8]) -> bool {
    holdfast_zapi::fuzz(input) > 0
}

/// Each recorded message, and some runs of them.
fn seeds() -> Vec<Vec<u8>> {
    const RUN: usize = 8;
    let recordings = entries(&in_package("../../control/zapi/tests/codec/recordings"));
    let mut messages = Vec::new();
    for recording in recordings {
        let text = String::from_utf8(read(recording)).expect("a recording is text");
        // A line is the connection, the direction and the message.
        let column = text.lines().filter_map(|line| line.split(' ').nth(2));
        messages.extend(column.map(from_hex));
    }
    let runs = Vec::from_iter(messages.chunks(RUN).map(<[_]>::concat));
    [messages, runs].concat()
}

fn from_hex(digits: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).expect("hexadecimal digits");
    (0..digits.len()).step_by(2).map(byte).collect()
}
