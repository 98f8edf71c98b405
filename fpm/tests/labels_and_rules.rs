//! Label routes and policy rules, against bytes laid out from Linux's headers.
#![cfg(target_endian = "little")]

use holdfast_fpm::*;

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [
        &(value.len() as u16 + 4).to_le_bytes(),
        &kind.to_le_bytes(),
        value,
    ]
    .concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn decode(payload: &[u8]) -> Result<Vec<Message>, DecodeError> {
    let (kind, mut messages) = (Frame::NETLINK, Vec::new());
    Decoder::default().frame(Frame { kind, payload }, &mut messages)?;
    Ok(messages)
}

fn decode_body(kind: u8, parts: &[Vec<u8>]) -> Result<Vec<Message>, DecodeError> {
    let body = parts.concat();
    decode(&[&[16 + body.len() as u8, 0, 0, 0, kind][..], &[0; 11], &body].concat())
}

#[track_caller]
fn assert_survives(message: Message) {
    let mut bytes = Vec::new();
    Encoder::default().netlink(&message, &mut bytes).unwrap();
    assert_eq!(decode(&bytes), Ok(vec![message]));
}

#[test]
fn a_label_route_reads_and_writes() {
    let parts = [
        vec![28, 20, 0, 0, 254, 11, 0, 1, 0, 0, 0, 0],
        attribute(1, &[0, 0x06, 0x41, 0]),
        attribute(19, &[0, 0x0c, 0x80, 0, 0, 0x12, 0xc1, 0]),
        attribute(18, &[2, 0, 192, 0, 2, 2]),
        attribute(4, &[7, 0, 0, 0]),
    ];
    let plain = Path::via([192, 0, 2, 2].into(), IfIndex(7));
    let mut swap = plain.clone();
    let labels = vec![200, 300];
    swap.encap = Some(Encap::Mpls { labels, ttl: None });
    let route = |paths| Message::NewLabelRoute(LabelRoute::new(Label(100), paths));
    let single = route(vec![swap.clone().weighted(1)]);
    assert_eq!(decode_body(24, &parts), Ok(vec![single.clone()]));
    assert_eq!(
        decode_body(25, &parts),
        Ok(vec![Message::DeleteLabelRoute(Label(100))])
    );
    assert!(decode_body(24, &parts[..2]).is_err());

    assert_survives(single);
    assert_survives(route(vec![swap.weighted(1), plain.weighted(3)]));
    assert_survives(Message::DeleteLabelRoute(Label(1_048_575)));
}

#[test]
fn a_rule_reads_and_writes_and_one_that_would_widen_is_refused() {
    let mut parts = vec![
        vec![2, 0, 24, 0xb8, 0, 0, 0, 1, 0, 0, 0, 0],
        attribute(6, &[44, 1, 0, 0]),
        attribute(15, &[0x10, 0x27, 0, 0]),
        attribute(3, b"eth1\0"),
        attribute(2, &[192, 0, 2, 0]),
        attribute(22, &[6]),
        attribute(24, &[80, 0, 187, 1]),
    ];
    let mut rule = PolicyRule::new(300, Family::Ipv4, TableId(10_000));
    (rule.input, rule.source) = (Some("eth1".into()), "192.0.2.0/24".parse().ok());
    (rule.ip_protocol, rule.dscp) = (Some(6), Some(46));
    rule.destination_ports = Some([80, 443]);
    assert_eq!(
        decode_body(32, &parts),
        Ok(vec![Message::NewRule(rule.clone())])
    );
    assert_survives(Message::NewRule(rule.clone()));
    assert_survives(Message::DeleteRule(rule));

    const FWMARK: u16 = 10;
    parts.push(attribute(FWMARK, &[1, 0, 0, 0]));
    let error = decode_body(32, &parts).unwrap_err().to_string();
    assert!(error.contains("a rule may only"), "{error}");
}
