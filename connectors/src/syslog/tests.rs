//! Lines in the shapes that senders use, and both TCP framings.

use chrono_tz::{Europe::Zurich, UTC};
use proptest::prelude::*;

use super::Calendar;
use super::framing::{Framer, LONGEST_MESSAGE};
use super::parse::parse;
use crate::time;

fn at(text: &str) -> i64 {
    time::parse(text, UTC).unwrap()
}

/// `priority|time|host|app|pid|mnemonic|message`
fn parts(text: &str) -> String {
    let line = parse(text);
    let time = line.stamp.and_then(|stamp| Calendar::live(UTC).resolve(stamp, at("2025-03-05T00:00:00Z")));
    let time = time.map(|time| chrono::DateTime::from_timestamp_millis(time).unwrap().naive_utc().to_string());
    let priority = line.priority.map(|priority| priority.to_string());
    [priority.as_deref(), time.as_deref(), line.host, line.app, line.pid, line.mnemonic, Some(line.message)]
        .map(|part| part.unwrap_or(""))
        .join("|")
}

#[test]
fn headers() {
    let cases = "
<38>Mar  4 10:15:01 web1 sshd[812]: Failed password: again
38|2025-03-04 10:15:01|web1|sshd|812||Failed password: again
Mar 14 10:15:01 web1 CRON: started
|2025-03-14 10:15:01|web1|CRON|||started
2025-03-04T11:15:01.250931+01:00 2001:db8::7 sshd-session[9]: hello
|2025-03-04 10:15:01.250|2001:db8::7|sshd-session|9||hello
<13>Mar  4 10:15:01 backup[3]: no host
13|2025-03-04 10:15:01||backup|3||no host
<13>Mar  4 10:15:01 web1 no tag here
13|2025-03-04 10:15:01|web1||||no tag here
<165>1 2025-03-04T10:15:01.5Z web1 app 7 ID1 - \u{feff}hello
165|2025-03-04 10:15:01.500|web1|app|7||hello
<165>1 - - - - - -
165||||||
<28>1 2025-03-04T10:15:01Z mx1 mib2d 5 SNMP_TRAP_LINK_DOWN [junos@2636 a=\"1\"] ifName ge-0/0/1
28|2025-03-04 10:15:01|mx1|mib2d|5|SNMP_TRAP_LINK_DOWN|ifName ge-0/0/1
<28>Mar  4 10:15:01  mx1 mib2d[5]: SNMP_TRAP_LINK_DOWN: ifName ge-0/0/1
28|2025-03-04 10:15:01|mx1|mib2d|5|SNMP_TRAP_LINK_DOWN|ifName ge-0/0/1
<187>52: core1: *Mar  4 10:15:01.123: %LINK-3-UPDOWN: Interface Gi0/1, changed state to down
187|2025-03-04 10:15:01.123|core1|||LINK-3-UPDOWN|Interface Gi0/1, changed state to down
<187>52: 000311: .Mar  4 2024 11:15:01 CET: %LINK-3-UPDOWN: down
187|2024-03-04 10:15:01||||LINK-3-UPDOWN|down
<187>52: core1: Mar  4 10:15:01 AEST: %LINK-3-UPDOWN: down
187|2025-03-04 10:15:01|core1|||LINK-3-UPDOWN|down
<187>52: %LINK-3-UPDOWN: down
187|||||LINK-3-UPDOWN|down
*Mar  4 10:15:01.123: %LINK-3-UPDOWN: down
|2025-03-04 10:15:01.123||||LINK-3-UPDOWN|down
Mar  4 10:15:02 192.0.2.1 52: core1: Mar  4 10:15:01.123: %LINK-3-UPDOWN: down
|2025-03-04 10:15:02|core1|||LINK-3-UPDOWN|down
<187>Mar  4 10:15:02 core1 ios: %LINK-3-UPDOWN: down
187|2025-03-04 10:15:02|core1|ios||LINK-3-UPDOWN|down
<187>1 2025-03-04T10:15:02Z core1 52 - - -  *Mar  4 10:15:01.123: %LINK-3-UPDOWN: down
187|2025-03-04 10:15:02|core1|52||LINK-3-UPDOWN|down
<187>9: pe1 LC/0/1/CPU0:Mar  4 10:15:01.123 UTC: ifmgr[20]: %PKT_INFRA-LINK-3-UPDOWN : down
187|2025-03-04 10:15:01.123|pe1|ifmgr|20|PKT_INFRA-LINK-3-UPDOWN|down
<189>leaf1: 2024 Mar  4 10:15:01 UTC: %ETHPORT-5-IF_UP: up
189|2024-03-04 10:15:01|leaf1|||ETHPORT-5-IF_UP|up
<166>Mar 04 2025 10:15:01 fw1 : %ASA-6-302013: Built
166|2025-03-04 10:15:01|fw1|||ASA-6-302013|Built
<999>Feb 30 is no date
||||||<999>Feb 30 is no date";
    let lines: Vec<&str> = cases.lines().skip(1).collect();
    for case in lines.chunks(2) {
        assert_eq!(parts(case[0]), case[1], "{}", case[0]);
    }
}

#[test]
fn structured_data() {
    let line = parse(r#"<13>1 - h a - - [x@1 k="a\"b\]c\d" ip="1" ip="2"][y] text"#);
    assert_eq!(line.data.as_deref(), Some(r#"{"x@1":{"k":"a\"b]c\\d","ip":["1","2"]},"y":{}}"#));
    assert_eq!(line.message, "text");
    assert_eq!(parse(r#"<13>1 - h a - - [x k="open"#).message, r#"[x k="open"#);
}

#[test]
fn years_and_zones() {
    let resolve = |calendar: &mut Calendar, text: &str, received: &str| {
        calendar.resolve(parse(text).stamp.unwrap(), at(received)).unwrap()
    };
    let live = &mut Calendar::live(Zurich);
    assert_eq!(resolve(live, "Dec 31 23:59:59 h", "2026-01-01T00:00:05Z"), at("2025-12-31T22:59:59Z"));
    assert_eq!(resolve(live, "Jan  1 00:00:01 h", "2025-12-31T22:59:00Z"), at("2025-12-31T23:00:01Z"));
    for twice in ["2025-10-26T00:30:00Z", "2025-10-26T01:30:00Z"] {
        assert_eq!(resolve(live, "Oct 26 02:30:00 h", twice), at(twice));
    }
    let archive = &mut Calendar::archive(UTC, Some(2019));
    for (text, time) in [
        ("Dec 31 23:59:58 h", "2019-12-31T23:59:58Z"),
        ("Jul  1 00:00:00 unset", "2020-07-01T00:00:00Z"),
        ("Dec 31 23:59:59 h", "2019-12-31T23:59:59Z"),
        ("Jan  1 00:00:01 h", "2020-01-01T00:00:01Z"),
        ("Feb 29 00:00:00 h", "2020-02-29T00:00:00Z"),
    ] {
        assert_eq!(resolve(archive, text, "2026-06-01T00:00:00Z"), at(time), "{text}");
    }
}

fn frames(stream: &[u8], piece: usize) -> Vec<String> {
    let (mut framer, mut messages) = (Framer::default(), Vec::new());
    stream.chunks(piece).for_each(|piece| framer.feed(piece, &mut messages));
    framer.finish(&mut messages);
    messages.iter().map(|message| String::from_utf8_lossy(message).into_owned()).collect()
}

#[test]
fn frames_may_be_split_anywhere() {
    for piece in 1..30 {
        assert_eq!(frames(b"7 <13>a\nb5 <13>c\n5 <13>d", piece), ["<13>a\nb", "<13>c", "<13>d"]);
        assert_eq!(frames(b"<13>a\n\n<13>b\x005 <13>c", piece), ["<13>a", "<13>b", "5 <13>c"]);
        assert_eq!(frames(b"2025 Mar 4\n12: x\n", piece), ["2025 Mar 4", "12: x"]);
    }
}

#[test]
fn an_overlong_message_is_cut_and_the_next_is_whole() {
    let long = format!("<13>{}", "x".repeat(LONGEST_MESSAGE));
    for stream in [format!("{long}\n<13>b\n"), format!("{} {long}5 <13>b", long.len())] {
        assert_eq!(frames(stream.as_bytes(), 1000), [&long[..LONGEST_MESSAGE], "<13>b"]);
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn the_message_is_always_the_end_of_the_line(
        text in r#"(<13>|1 |Mar  4 |10:15:01|2025-03-04T|9999|\.1|Z|UTC|: |:| |-|%|A_B|R/0|é|\[a b="|"\]|\\|h){0,14}"#
    ) {
        let line = parse(&text);
        prop_assert!(text.ends_with(line.message));
        line.stamp.map(|stamp| Calendar::live(Zurich).resolve(stamp, 0));
    }
}
