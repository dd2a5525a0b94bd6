//! A datagram is refused or gives an event.

#![no_main]

use espial_connectors::snmp::{Names, Notification};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    if let Ok(notification) = Notification::read(datagram) {
        let event = notification.to_json(&Names::new([]).unwrap(), [127, 0, 0, 1].into(), 0);
        assert!(serde_json::from_str::<serde_json::Value>(&event).unwrap()["oid"].is_string());
    }
});
