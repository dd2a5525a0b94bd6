//! Datagrams that `snmptrap` will not make.

use proptest::prelude::*;
use serde_json::{Value, json};

use super::ber::{INTEGER, OCTETS, OID, SEQUENCE, encode};
use super::{Names, Notification};

/// A version 2c trap or inform `1.3.9`, with the variable `1.3.7`.
fn datagram(kind: u8, tag: u8, content: &[u8]) -> Vec<u8> {
    let variable = |oid: &[u8], value| encode(SEQUENCE, &[encode(OID, oid), value].concat());
    let trap_oid = variable(&[0x2b, 6, 1, 6, 3, 1, 1, 4, 1, 0], encode(OID, &[0x2b, 9]));
    let variables = encode(SEQUENCE, &[trap_oid, variable(&[0x2b, 7], encode(tag, content))].concat());
    let body =
        encode(kind, &[encode(INTEGER, &[42]), encode(INTEGER, &[0]), encode(INTEGER, &[0]), variables].concat());
    encode(SEQUENCE, &[encode(INTEGER, &[1]), encode(OCTETS, b"public"), body].concat())
}

fn event(datagram: &[u8]) -> Result<Value, &'static str> {
    let json = Notification::read(datagram)?.to_json(&Names::new([]).unwrap(), [192, 0, 2, 1].into(), 0);
    Ok(serde_json::from_str(&json).unwrap())
}

#[test]
fn a_loosely_encoded_value_does_not_cost_the_trap() {
    for (tag, content, value) in [
        (0x41, &[0xff; 4][..], json!(u32::MAX)),
        (0x46, &[0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff], json!(u64::MAX)),
        (INTEGER, &[0, 0, 0, 7], json!(7)),
        (INTEGER, &[], json!("")),
        (0x40, &[1, 2], json!("01:02")),
        (OCTETS, b"eth0\0", json!("eth0")),
        (OCTETS, &[b'x'; 300], json!("x".repeat(300))),
        (0x80, &[], json!(null)),
    ] {
        assert_eq!(event(&datagram(0xa7, tag, content)).unwrap()["variables"], json!({"1.3.7": value}));
    }
}

#[test]
fn a_response_is_its_inform_under_another_tag() {
    let response = Notification::read(&datagram(0xa6, OCTETS, &[b'x'; 300])).unwrap().response;
    assert_eq!(response, Some(datagram(0xa2, OCTETS, &[b'x'; 300])));
    assert_eq!(event(&datagram(0xa0, INTEGER, &[1])), Err("the message is neither a trap nor an inform"));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_damaged_datagram_is_read_or_refused(at in 0..50usize, byte: u8) {
        let mut damaged = datagram(0xa6, INTEGER, &[1]);
        prop_assert!(event(&damaged[..at]).is_err());
        damaged[at] = byte;
        prop_assert!(event(&damaged).map_or(true, |event| event["oid"].is_string()));
    }
}
