//! Lines in the shapes that senders use, and both TCP framings.

use chrono_tz::{Asia::Tokyo, Europe::Zurich, UTC};
use proptest::prelude::*;

use super::framing::{Frame, Framer, LONGEST_MESSAGE};
use super::parse::parse;
use super::{Calendar, SenderZones};
use crate::time;

fn at(text: &str) -> i64 {
    time::parse(text, UTC).unwrap()
}

/// `priority|time|host|app|pid|mnemonic|message`
fn parts(text: &str) -> String {
    let line = parse(text);
    let time = line.stamp.and_then(|stamp| Calendar::live(UTC).resolve(stamp, None, at("2025-03-05T00:00:00Z")));
    let time = time.map(|time| chrono::DateTime::from_timestamp_millis(time).unwrap().naive_utc().to_string());
    let priority = line.priority.map(|priority| priority.to_string());
    [priority.as_deref(), time.as_deref(), line.host, line.app, line.pid, line.mnemonic, Some(line.message)]
        .map(|part| part.unwrap_or(""))
        .join("|")
}

/// In `shapes.txt`, each line is followed by its parts.
#[test]
fn headers() {
    let lines: Vec<&str> = include_str!("shapes.txt").lines().collect();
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
fn fortinets_pairs_are_data() {
    let line = parse(r#"<13>date=2025-03-04 time=10:15:01 logid="07" msg="a \"b\" c=d\\" n=1"#);
    assert_eq!(line.msgid, Some("07"));
    let data = r#"{"fortinet":{"date":"2025-03-04","time":"10:15:01","logid":"07","msg":"a \"b\" c=d\\","n":"1"}}"#;
    assert_eq!(super::fortinet::data(line.message), data);
}

#[test]
fn a_line_with_no_header_is_unparsed() {
    for text in ["-- Boot 1f2e --", "<13>hello", "<999>x", "note: no priority", "[    0.5] usb 1-1: new device"] {
        assert!(parse(text).unparsed, "{text}");
    }
    for text in ["<13>1 - - - - - -", "<13>app: hello", "%LINK-3-UPDOWN: down", "Mar  4 10:15:01"] {
        assert!(!parse(text).unparsed, "{text}");
    }
}

#[test]
fn a_senders_zone_is_found_by_name_or_by_the_narrowest_network() {
    let zones = SenderZones::new([("10.0.0.0/8", UTC), ("10.1.0.0/16", Zurich), ("Core1", Tokyo)]).unwrap();
    assert_eq!(zones.of(Some("CORE1"), Some("10.1.0.1")), Some(Tokyo));
    assert_eq!(zones.of(Some("other"), Some("10.1.0.1")), Some(Zurich));
    assert_eq!(zones.of(Some("10.2.0.1"), Some("10.1.0.1")), Some(UTC));
    assert_eq!(zones.of(None, Some("192.0.2.1")), None);
    assert!(SenderZones::new([("10.0.0.0/99", UTC)]).is_err());
}

#[test]
fn years_and_zones() {
    let resolve = |calendar: &mut Calendar, text: &str, received: &str| {
        calendar.resolve(parse(text).stamp.unwrap(), None, at(received)).unwrap()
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
    let text = |it: &Frame| String::from_utf8_lossy(&it.bytes).into_owned() + if it.truncated { "…" } else { "" };
    messages.iter().map(text).collect()
}

#[test]
fn frames_may_be_split_anywhere() {
    for piece in 1..30 {
        assert_eq!(frames(b"7 <13>a\nb5 <13>c\n5 <13>d", piece), ["<13>a\nb", "<13>c", "<13>d"]);
        assert_eq!(frames(b"<13>a\n\n<13>b\x005 <13>c", piece), ["<13>a", "<13>b", "5 <13>c"]);
        assert_eq!(frames(b"2025 Mar 4\n12: x\n", piece), ["2025 Mar 4", "12: x"]);
        assert_eq!(frames(b"5 <13>a4 bare9 <13>b", piece), ["<13>a", "bare", "<13>b…"]);
    }
}

#[test]
fn an_overlong_message_is_cut_and_the_next_is_whole() {
    let long = format!("<13>{}", "x".repeat(LONGEST_MESSAGE));
    for stream in [format!("{long}\n<13>b\n"), format!("{} {long}5 <13>b", long.len())] {
        assert_eq!(frames(stream.as_bytes(), 1000), [&format!("{}…", &long[..LONGEST_MESSAGE]), "<13>b"]);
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
        line.stamp.map(|stamp| Calendar::live(Zurich).resolve(stamp, None, 0));
    }

    #[test]
    fn a_damaged_shape_keeps_the_end_of_its_line(
        shape in prop::sample::select(Vec::from_iter(include_str!("shapes.txt").lines().step_by(2))),
        at in 0..70usize,
        removed in 0..3usize,
        added in r"[ -~é€]{0,2}",
    ) {
        let [start, end] = [at, at + removed].map(|at| shape.floor_char_boundary(at));
        let text = [&shape[..start], &added, &shape[end..]].concat();
        let line = parse(&text);
        prop_assert!(text.ends_with(line.message));
        line.stamp.map(|stamp| Calendar::archive(Zurich, None).resolve(stamp, None, 0));
    }

    #[test]
    fn no_split_changes_the_frames(stream in r"(<1>|[0-9]{1,2} |[a \n\x00]){0,20}", piece in 1..9usize) {
        prop_assert_eq!(frames(stream.as_bytes(), piece), frames(stream.as_bytes(), 1000));
    }
}
