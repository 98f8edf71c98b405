//! The codec against recorded daemons, at its limits, and on bad input.

mod limits;
mod malformed;
mod properties;
mod recorded;
mod samples;

use holdfast_zapi::*;

fn frame(bytes: &[u8]) -> Frame<'_> {
    let (frame, length) = Frame::parse(bytes).unwrap().unwrap();
    assert_eq!(length, bytes.len());
    frame
}

fn encoded(dialect: Dialect, request: &Request) -> Vec<u8> {
    let mut bytes = Vec::new();
    Codec::new(dialect)
        .encode_request(VrfId::DEFAULT, request, &mut bytes)
        .unwrap();
    bytes
}
