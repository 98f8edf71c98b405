//! A routing daemon that says what a test tells it to.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use holdfast_fpm::IfIndex;
use holdfast_tests::{DEADLINE, Netns};
use holdfast_zapi::*;

pub const PATH: &str = "/run/frr/zserv.api";

pub struct Client {
    pub stream: UnixStream,
    codec: Codec,
    frames: FrameBuffer,
}

impl Client {
    /// It speaks as FRR 10.3 does, and has said nothing yet.
    pub fn connect(router: &Netns) -> Self {
        let stream = router.enter(|| UnixStream::connect(PATH)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        let (codec, frames) = (Codec::new(Dialect::Frr10), FrameBuffer::default());
        Self {
            stream,
            codec,
            frames,
        }
    }

    pub fn speaking(self, dialect: Dialect) -> Self {
        let codec = Codec::new(dialect);
        Self { codec, ..self }
    }

    pub fn hello(router: &Netns, route_type: RouteType) -> Self {
        let mut client = Self::connect(router);
        client.send([Request::Hello(Hello::new(route_type))]);
        client
    }

    pub fn send(&mut self, requests: impl IntoIterator<Item = Request>) {
        self.send_in(VrfId::DEFAULT, requests);
    }

    pub fn send_in(&mut self, vrf: VrfId, requests: impl IntoIterator<Item = Request>) {
        let mut bytes = Vec::new();
        for request in requests {
            self.codec
                .encode_request(vrf, &request, &mut bytes)
                .unwrap();
        }
        self.stream.write_all(&bytes).unwrap();
    }

    /// Skips events until `pick` takes one.
    #[track_caller]
    pub fn next<T>(&mut self, mut pick: impl FnMut(VrfId, Event) -> Option<T>) -> T {
        let mut bytes = vec![0; 1 << 16];
        loop {
            while let Some(frame) = self.frames.next_frame().unwrap() {
                if let Some(picked) = pick(frame.vrf, self.codec.decode_event(&frame).unwrap()) {
                    return picked;
                }
            }
            let length = match self.stream.read(&mut bytes) {
                // Linux restarts no read that has a timeout.
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other.expect("an event"),
            };
            assert!(length > 0, "the RIB closed the connection");
            self.frames.extend(&bytes[..length]);
        }
    }

    /// All that the requests so far have led to. What a request makes due follows the direct
    /// replies of its turn, so this takes two round trips.
    #[track_caller]
    pub fn settle(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        for _ in 0..2 {
            self.send([Request::TableManagerConnect(RouteType::Sharp.into())]);
            self.next(|_, event| match event {
                Event::TableManagerConnected { .. } => Some(()),
                other => {
                    events.push(other);
                    None
                }
            });
        }
        events
    }

    #[track_caller]
    pub fn notice(&mut self) -> RouteOutcome {
        self.next(|_, event| match event {
            Event::RouteNotice(notice) => Some(notice.outcome),
            _ => None,
        })
    }

    #[track_caller]
    pub fn update(&mut self) -> NexthopUpdate {
        self.next(|_, event| match event {
            Event::NexthopUpdate(update) => Some(update),
            _ => None,
        })
    }

    #[track_caller]
    pub fn wait_for_close(mut self) {
        self.stream.read_to_end(&mut Vec::new()).unwrap();
    }
}

pub fn via(gateway: &str) -> Nexthop {
    let (address, resolved) = (gateway.parse().unwrap(), IfIndex(0));
    Via::Gateway { address, resolved }.into()
}

pub fn route(route_type: RouteType, prefix: &str, paths: impl Into<Vec<Nexthop>>) -> Route {
    Route {
        nexthops: Some(paths.into()),
        ..Route::new(route_type, prefix.parse().unwrap())
    }
}

pub fn add(route_type: RouteType, prefix: &str, gateway: &str) -> Request {
    Request::RouteAdd(route(route_type, prefix, [via(gateway)]))
}

pub fn track(prefix: &str) -> Request {
    Request::NexthopRegister(vec![Tracked {
        prefix: prefix.parse().unwrap(),
        safi: Safi::Unicast,
        connected: false,
        via_default: false,
    }])
}

pub fn redistribute(route_type: RouteType) -> Request {
    let (afi, source) = (Afi::Ipv4, route_type.into());
    Request::RedistributeAdd(Redistribution { afi, source })
}
