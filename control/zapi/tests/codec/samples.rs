//! Messages that the recorded daemons did not send.

use std::net::{Ipv4Addr, Ipv6Addr};

use holdfast_fpm::{IfIndex, Label, NexthopId, TableId};
use holdfast_zapi::*;

use crate::{encoded, frame};

pub fn ipv6_path(host: u16) -> Nexthop {
    let address = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).into();
    Via::GatewayOn {
        address,
        interface: IfIndex(2),
    }
    .into()
}

pub fn requests(dialect: Dialect) -> Vec<Request> {
    let newer = dialect == Dialect::Frr10;
    let owner = Owner {
        route_type: RouteType::Sharp,
        instance: 3,
    };
    let prefix = "2001:db8:1::/48".parse().unwrap();
    let path = Nexthop {
        onlink: true,
        labels: vec![Label(100), Label(200)],
        label_type: newer.into(),
        weight: Some(if newer { 1 << 40 } else { 7 }),
        router_mac: Some([2, 0, 0, 0, 0, 1]),
        backups: vec![0],
        local_sid: Some(LocalSid {
            action: 7,
            ipv4: Ipv4Addr::UNSPECIFIED,
            ipv6: Ipv6Addr::UNSPECIFIED,
            table: TableId(10),
            flavours: newer.into(),
            micro_lengths: if newer { [32, 16] } else { [0; 2] },
            lengths: if newer { [32, 16, 16, 0] } else { [0; 4] },
        }),
        segments: vec!["2001:db8:5::1".parse().unwrap(); if newer { 3 } else { 1 }],
        ..ipv6_path(1)
    };
    let coloured = |path| {
        Some(vec![Nexthop {
            colour: Some(9),
            ..path
        }])
    };
    let resilience = newer.then_some(Resilience {
        buckets: 64,
        idle_seconds: 10,
        unbalanced_seconds: 20,
    });
    let group = Group {
        route_type: RouteType::Sharp,
        id: NexthopId(181_818_168),
        resilience,
        nexthops: vec![],
        backups: vec![],
    };
    let chunk = Chunk {
        first: 16,
        last: 143,
    };
    vec![
        Request::RouteAdd(Route {
            source: "2001:db8:2::/47".parse().ok(),
            group: Some(group.id),
            nexthops: coloured(path.clone()),
            backups: coloured(ipv6_path(2)),
            distance: Some(150),
            metric: Some(1),
            tag: Some(2),
            mtu: Some(1400),
            table: Some(TableId(1000)),
            opaque: Some(vec![1, 2, 3]),
            ..Route::new(owner, prefix)
        }),
        Request::GroupAdd(Group {
            nexthops: vec![path.clone()],
            backups: vec![ipv6_path(2)],
            ..group.clone()
        }),
        Request::GroupDelete(group),
        Request::LabelsReplace(LabelPaths {
            label_type: 1,
            label: Label(16),
            fec: Some(Fec { prefix, owner }),
            nexthops: vec![path],
            backups: Some(vec![ipv6_path(2)]),
        }),
        Request::ReleaseLabelChunk {
            owner,
            labels: chunk,
        },
        Request::GetTableChunk { size: 10 },
        Request::ReleaseTableChunk(chunk),
        Request::GracefulRestart(GracefulRestart::UpdateComplete {
            afi: Afi::Ipv6,
            safi: Safi::Unicast,
            vrf: VrfId(4),
        }),
        Request::Unknown {
            command: 999,
            body: vec![1, 2],
        },
    ]
}

#[test]
fn every_optional_field_survives() {
    for dialect in [Dialect::Frr8, Dialect::Frr10] {
        for request in requests(dialect) {
            assert_eq!(
                Codec::new(dialect).decode_request(&frame(&encoded(dialect, &request))),
                Ok(request)
            );
        }
    }
}

#[test]
fn a_first_message_other_than_hello_tells_the_dialect() {
    for dialect in [Dialect::Frr8, Dialect::Frr10] {
        let owner = Owner::from(RouteType::Bgp);
        for request in [
            Request::LabelManagerConnect(owner),
            Request::LabelManagerConnect(RouteType::Ldp.into()),
            Request::LabelManagerConnectAsync(owner),
            Request::GetLabelChunk(LabelChunkRequest {
                owner,
                keep: false,
                size: 128,
                base: Label(0),
            }),
            Request::TableManagerConnect(owner),
            Request::RouterIdSubscribe(Afi::Ipv4),
            Request::RouteAdd(Route::new(owner, "192.0.2.0/24".parse().unwrap())),
        ] {
            assert_eq!(
                Dialect::detect(&frame(&encoded(dialect, &request))),
                Some(dialect),
                "{request:?}"
            );
        }
        assert_eq!(
            Dialect::detect(&frame(&encoded(dialect, &Request::InterfacesSubscribe))),
            None
        );
    }
}
