//! A program against `holdfast-zapi`: a routing daemon that says hello and sends a route.

use holdfast_fpm::IfIndex;
use holdfast_zapi::{
    Codec, Dialect, FrameBuffer, Hello, Nexthop, Request, Route, RouteType, Via, VrfId,
};

fn requests() -> [Request; 2] {
    let mut route = Route::new(RouteType::Bgp, "203.0.113.0/24".parse().unwrap());
    route.nexthops = Some(vec![Nexthop::from(Via::GatewayOn {
        address: "198.18.0.2".parse().unwrap(),
        interface: IfIndex(20),
    })]);
    [
        Request::Hello(Hello::new(RouteType::Bgp)),
        Request::RouteAdd(route),
    ]
}

#[test]
fn it_writes_and_reads_the_releases_bytes() {
    let released = include_bytes!("../../fixtures/2b2bd5c/requests.zapi");
    let (codec, mut stream) = (Codec::new(Dialect::Frr10), Vec::new());
    for request in requests() {
        codec
            .encode_request(VrfId::DEFAULT, &request, &mut stream)
            .unwrap();
    }
    assert_eq!(stream, released);

    let mut frames = FrameBuffer::default();
    frames.extend(released);
    for request in requests() {
        let frame = frames.next_frame().unwrap().unwrap();
        assert_eq!(codec.decode_request(&frame).unwrap(), request);
    }
}
