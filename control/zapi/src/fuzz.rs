//! The body of the fuzz target.

use crate::{Codec, Dialect, Frame};

/// Reads `stream` in every dialect and both directions, and returns how many messages decoded.
///
/// # Panics
/// On a bug: when a message that decodes does not encode, or encodes to something that does not
/// decode, or a request changes on the way.
pub fn fuzz(mut stream: &[u8]) -> usize {
    let mut decoded = 0;
    while let Ok(Some((frame, length))) = Frame::parse(stream) {
        stream = &stream[length..];
        Dialect::detect(&frame);
        for codec in Dialect::ALL.map(Codec::new) {
            if let Ok(request) = codec.decode_request(&frame) {
                let mut bytes = Vec::new();
                codec
                    .encode_request(frame.vrf, &request, &mut bytes)
                    .expect("a request encodes");
                assert_eq!(codec.decode_request(&whole(&bytes)), Ok(request));
                decoded += 1;
            }
            if let Ok(event) = codec.decode_event(&frame) {
                let mut bytes = Vec::new();
                codec
                    .encode_event(frame.vrf, &event, &mut bytes)
                    .expect("an event encodes");
                let again = codec
                    .decode_event(&whole(&bytes))
                    .expect("an encoded event decodes");
                // Quagga's events lose detail by design, and long ones lose paths.
                if codec.dialect != Dialect::Quagga && bytes.len() == length {
                    assert_eq!(again, event);
                }
                decoded += 1;
            }
        }
    }
    decoded
}

fn whole(bytes: &[u8]) -> Frame<'_> {
    let (frame, length) = Frame::parse(bytes)
        .ok()
        .flatten()
        .expect("an encoded frame parses");
    assert_eq!(length, bytes.len());
    frame
}
