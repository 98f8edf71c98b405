//! Errors name their cause.

use holdfast_zapi::*;

use crate::{encoded, frame};

#[test]
fn a_bad_header_is_refused_from_its_first_four_bytes() {
    for (header, error) in [
        ([0, 10, 254, 5], FramingError::Version(5)),
        ([0, 6, 255, 2], FramingError::Version(2)),
        (*b"GET ", FramingError::Marker(b'T')),
        ([0, 9, 254, 6], FramingError::Length(9)),
    ] {
        assert_eq!(Frame::parse(&header), Err(error));
    }
}

#[test]
fn a_bad_body_names_the_command_the_place_and_the_cause() {
    let route = Route::new(RouteType::Bgp, "192.0.2.0/24".parse().unwrap());
    let bytes = encoded(Dialect::Frr8, &Request::RouteAdd(route));
    let error = |edit: fn(&mut Vec<u8>)| {
        let mut body = frame(&bytes).body.to_vec();
        edit(&mut body);
        let edited = Frame {
            body: &body,
            ..frame(&bytes)
        };
        let text = Codec::new(Dialect::Frr8)
            .decode_request(&edited)
            .unwrap_err()
            .to_string();
        text.strip_prefix("malformed RouteAdd (FRR 8.4) at byte ")
            .unwrap()
            .to_owned()
    };
    assert_eq!(
        error(|body| body[0] = 99),
        "1 of the body: 99 is not a valid route type"
    );
    assert_eq!(
        error(|body| body[12] = 7),
        "13 of the body: 7 is not a valid address family"
    );
    assert_eq!(
        error(|body| body[13] = 33),
        "14 of the body: 33 is not a valid prefix length"
    );
    assert_eq!(
        error(|body| body.truncate(15)),
        "14 of the body: it ends 2 bytes short of the next field's end"
    );
    assert_eq!(
        error(|body| body.extend([0; 4])),
        "17 of the body: 4 bytes are left over"
    );
}

#[test]
fn a_change_of_version_is_an_error() {
    let bytes = encoded(Dialect::Quagga, &Request::InterfacesSubscribe);
    let error = DecodeError::Version {
        version: 3,
        dialect: Dialect::Frr8,
    };
    assert_eq!(
        Codec::new(Dialect::Frr8).decode_request(&frame(&bytes)),
        Err(error)
    );
}
