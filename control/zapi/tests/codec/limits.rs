//! More paths than a count, a frame or a client can hold.

use holdfast_fpm::Label;
use holdfast_zapi::*;

use crate::{frame, samples::ipv6_path};

/// How many of `paths` arrive in a next-hop update.
fn arriving(codec: Codec, paths: &[Nexthop]) -> usize {
    let unreachable = NexthopUpdate::unreachable("2001:db8::1/128".parse().unwrap(), Safi::Unicast);
    let event = Event::NexthopUpdate(NexthopUpdate {
        nexthops: paths.to_vec(),
        ..unreachable
    });
    let mut bytes = Vec::new();
    let cut = codec
        .encode_event(VrfId::DEFAULT, &event, &mut bytes)
        .unwrap();
    let Ok(Event::NexthopUpdate(update)) = codec.decode_event(&frame(&bytes)) else {
        panic!("not an update");
    };
    assert_eq!(update.nexthops, paths[..paths.len() - cut]);
    update.nexthops.len()
}

#[test]
fn an_update_with_512_ipv6_paths_is_cut_to_what_the_client_holds() {
    let paths: Vec<_> = (0..512).map(ipv6_path).collect();
    let codecs = Dialect::ALL.map(Codec::new);
    assert_eq!(codecs.map(|codec| arriving(codec, &paths)), [255, 256, 255]);
    assert_eq!(
        codecs.map(|codec| arriving(codec.with_max_paths(512), &paths)),
        [255, 512, 255]
    );
}

#[test]
fn a_full_frame_cuts_an_event_and_refuses_a_request() {
    let paths: Vec<_> = (0..1000)
        .map(|host| Nexthop {
            labels: vec![Label(16); 16],
            ..ipv6_path(host)
        })
        .collect();
    let codec = Codec::new(Dialect::Frr10).with_max_paths(usize::MAX);
    assert_eq!(arriving(codec, &paths), 699);

    let route = Route {
        nexthops: Some(paths),
        ..Route::new(RouteType::Bgp, "::/0".parse().unwrap())
    };
    let mut out = vec![1];
    let error = codec.encode_request(VrfId::DEFAULT, &Request::RouteAdd(route), &mut out);
    assert!(matches!(
        error,
        Err(EncodeError::TooMany {
            limit: MAX_FRAME_LEN,
            ..
        })
    ));
    assert_eq!(out, [1]);
}

#[test]
fn what_a_dialect_lacks_is_an_error_and_writes_nothing() {
    let (codec, mut out) = (Codec::new(Dialect::Quagga), Vec::new());
    let error = codec.encode_event(VrfId::DEFAULT, &Event::TableChunk(None), &mut out);
    assert_eq!(
        error.unwrap_err().to_string(),
        "Quagga has no GetTableChunk"
    );
    let error = codec.encode_request(VrfId(65536), &Request::InterfacesSubscribe, &mut out);
    assert_eq!(
        error.unwrap_err().to_string(),
        "the message cannot carry a VRF id above 65535"
    );
    assert!(out.is_empty());
}
