//! The same frames through a router that has labels, segments and policy rules.

use holdfast_fib::Policy;
use holdfast_forward::{PuntReason, Simd, Verdict, fragments};
use holdfast_fpm::*;

use super::router::*;

pub fn router() -> Router {
    let mut router = Router::new(Simd::best(), &Policy::default());
    super::add_routes(&mut router);
    let labels = |labels: &[u32]| Encap::Mpls {
        labels: labels.into(),
        ttl: None,
    };
    let (own, table) = (Path::direct(IfIndex(1)), TableId::MAIN);
    let switched = [
        wrapped_in(labels(&[20, 21]), gateway(3)),
        gateway(1).weighted(1),
        gateway(17).weighted(1),
        own.clone().weighted(1),
    ];
    for (label, path) in (16..).zip(switched) {
        router.send(Message::NewLabelRoute(LabelRoute::new(
            Label(label),
            vec![path],
        )));
    }
    let mut micro = Endpoint::new(Behaviour::End);
    (micro.micro_sid, micro.pops_header) = (Some(MicroSid::default()), true);
    let segments = vec!["2001:db8:2::1".parse().unwrap(); 3];
    let end_x = Behaviour::EndX("2001:db8:4::2".parse().unwrap(), None);
    for (prefix, encap, path) in [
        (
            "198.18.2.0/24",
            Encap::Seg6 { mode: 1, segments },
            own.clone(),
        ),
        ("2001:db8:2::/48", labels(&[30]), gateway(3)),
        ("2001:db8:f0::/48", micro.encap(), own.clone()),
        (
            "2001:db8:f1::/48",
            Endpoint::new(end_x).encap(),
            own.clone(),
        ),
        (
            "2001:db8:f2::/48",
            Endpoint::new(Behaviour::EndDt46(table)).encap(),
            own,
        ),
    ] {
        router.add(prefix, Target::Paths(vec![wrapped_in(encap, path)]));
    }
    for family in [Family::Ipv4, Family::Ipv6] {
        let mut rule = PolicyRule::new(1, family, table);
        rule.destination_ports = Some([1, 99]);
        router.send(Message::NewRule(rule));
    }
    router
}

/// Returns whether the frame went on.
pub fn check(router: &mut Router, frame: &[u8]) -> bool {
    let (verdict, port, sent) = router.fate(frame.into());
    let punts = std::mem::take(&mut router.punts);
    if verdict == Verdict::Forwarded {
        let mtu = if port + 1 == PORTS { SMALL_MTU } else { MTU };
        assert!(
            (14..=mtu + 18).contains(&sent.len()),
            "{} bytes",
            sent.len()
        );
    }
    for (reason, added, packet) in punts.wrapped {
        let (headers, packet) = packet.split_at(added.headers_len());
        if let PuntReason::Rework(_, mtu) = reason {
            let mut pieces = fragments(packet, mtu).into_iter();
            assert!(pieces.all(|piece| added.around(headers, &piece).len() <= MTU));
        }
    }
    matches!(verdict, Verdict::Forwarded | Verdict::SlowPath)
}

pub fn frames() -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for inner in ["198.18.2.9", "2001:db8:2::9"].map(udp) {
        for label in [0, 2, 16, 17, 18, 19_u32] {
            let [bottom, above] = [0x140, 0x40].map(|rest| (label << 12 | rest).to_be_bytes());
            for stack in [&bottom[..], &[above, bottom].concat()] {
                frames.push([&inner[..12], &[0x88, 0x47], stack, &inner[14..]].concat());
            }
        }
        for (sid, left) in [("f0:f1::", 1), ("f0::", 1), ("f1::", 2), ("f2::", 0)] {
            let outer = udp(&format!("2001:db8:{sid}"));
            let routing = [if inner[12] == 8 { 4 } else { 41 }, 4, 4, left, 1, 0, 0, 0];
            let payload = [&routing, &outer[38..54], &outer[38..54], &inner[14..]].concat();
            let frame = [&outer[..54], &payload].concat();
            frames.push(edited(frame, 18, &[0, payload.len() as u8, 43]));
        }
    }
    frames
}
