//! Event time in `espial run`.

use serde_json::json;

use crate::support::*;

const LATE: &str = "@name('late') select ts, behind, event from Late;";

fn events(times: &[i64]) -> String {
    times.iter().zip(1..).map(|(ts, n)| format!("{}\n", json!({ "ts": ts, "n": n }))).collect()
}

/// Each alert's `n` and time.
fn echoed(arguments: &str, times: &[i64]) -> (Vec<(i64, i64)>, String) {
    let outcome = Folder::with(&[("e.epl", ECHO)]).espial(format!("run e.epl {arguments}").trim(), events(times));
    (outcome.alerts().iter().map(|it| (it["event"]["n"].as_i64().unwrap(), millis(it))).collect(), outcome.err)
}

#[test]
fn shuffling_within_the_lateness_changes_no_alert() {
    let mut random = Random(1);
    let mut ts = 0;
    let mut lines = Vec::from_iter((0..20_000).map(|_| {
        ts += 1 + random.below(400) + if random.below(500) == 0 { 7_200_000 } else { 0 };
        let state = ["up", "down"][random.below(2) as usize];
        (
            ts + random.below(5000),
            format!("{}\n", json!({ "ts": ts, "host": random.below(50).to_string(), "state": state })),
        )
    }));
    let folder = Folder::with(&[("l.epl", LINKS)]);
    let run = |lines: &[(u64, String)]| {
        folder.espial("run l.epl --lateness 5s", String::from_iter(lines.iter().map(|it| &*it.1)))
    };
    let ordered = run(&lines);
    lines.sort();
    let shuffled = run(&lines);
    assert!(ordered.alerts().len() > 1000);
    assert_eq!(shuffled.out, ordered.out);
    assert!(!shuffled.err.contains("late") && !shuffled.err.contains("ahead"), "{}", shuffled.err);
}

#[test]
fn a_late_event_is_processed_at_the_clock_and_the_summary_gives_the_remedy() {
    let times = [1000, 9000, 4500, 8000, 10_000];
    let (alerts, summary) = echoed("", &times);
    assert_eq!(alerts, [(1, 1000), (2, 9000), (3, 9000), (4, 9000), (5, 10_000)]);
    assert_contains(
        &summary,
        "2 late events, processed at the clock's time; --lateness 4500ms would have covered them",
    );
    let (alerts, summary) = echoed("--lateness 4500ms", &times);
    assert_eq!(alerts, [(1, 1000), (3, 4500), (4, 8000), (2, 9000), (5, 10_000)]);
    assert!(!summary.contains("late"), "{summary}");
}

#[test]
fn a_dropped_event_still_reaches_the_late_stream() {
    let folder = Folder::with(&[("e.epl", ECHO), ("late.epl", LATE)]);
    let alerts = folder.espial("run . --late drop --lateness 1s", events(&[1000, 9000, 4000])).alerts();
    let events = Vec::from_iter(alerts.iter().map(|alert| alert["event"].clone()));
    assert_eq!(
        events,
        [json!({"n": 1}), json!({"ts": 4000, "behind": 5000, "event": {"ts": 4000, "n": 3}}), json!({"n": 2})]
    );
}

#[test]
fn one_event_far_in_the_future_makes_no_other_late() {
    let (next_day, next_century) = (86_400_000, 4_102_444_800_000);
    for (future, place) in [(next_day, 0), (next_day, 3), (next_century, 0), (next_century, 3), (next_century, 9)] {
        let mut times = Vec::from_iter((1..10).map(|second| second * 1000));
        times.insert(place, future);
        let (alerts, summary) = echoed("", &times);
        times[place] = times[if place == 0 { 1 } else { place - 1 }];
        assert_eq!(alerts, Vec::from_iter((1..).zip(times)), "{future} at {place}");
        assert_contains(&summary, "1 event dated far ahead");
        assert!(!summary.contains("late"), "{summary}");
    }
}

#[test]
fn real_gaps_in_a_sparse_log_are_believed() {
    let times = Vec::from_iter((0..12).map(|day| day * 86_400_000));
    assert_eq!(echoed("", &times).0, Vec::from_iter((1..).zip(times)));
}

#[test]
fn the_clock_stops_at_the_last_event_unless_it_is_drained() {
    let (folder, down) =
        (Folder::with(&[("l.epl", LINKS)]), r#"{"ts":"2025-03-04T10:15:01Z","host":"r1","state":"down"}"#);
    assert!(folder.espial("run l.epl --drain 14999ms", down).alerts().is_empty());
    assert_eq!(folder.espial("run l.epl --drain 15s", down).alerts()[0]["time"], "2025-03-04T10:15:16.000Z");
}

#[test]
fn inputs_are_merged_by_time_whichever_field_holds_it() {
    let rules = "create schema A(seen long) starttimestamp seen; create schema B(n int);
                 @name('a') select * from A; @name('b') select * from B;";
    let (a, b) = ("{\"seen\":1000}\n{\"seen\":3000}", r#"{"@timestamp":"1970-01-01 01:00:02"}"#);
    let folder = Folder::with(&[("r.epl", rules), ("b", b)]);
    let alerts = folder.espial("run r.epl --input A=- --input B=b --timezone Europe/Paris", a).alerts();
    assert_eq!(Vec::from_iter(alerts.iter().map(millis)), [1000, 2000, 3000]);
    let alerts = folder.espial("run r.epl --input B=- --time-field seen", a).alerts();
    assert_eq!(Vec::from_iter(alerts.iter().map(millis)), [1000, 3000]);
}

#[test]
fn a_time_may_be_in_any_usual_unit() {
    let folder = Folder::with(&[("e.epl", &ECHO.replace("ts long, ", ""))]);
    let spellings = ["1700000000.25", "1700000000250", "1700000000250000", "1700000000250000000", "\"1700000000250\""];
    let alerts = folder.espial("run e.epl", spellings.map(|ts| format!("{{\"ts\":{ts}}}\n")).concat());
    assert_eq!(Vec::from_iter(alerts.alerts().iter().map(millis)), [1_700_000_000_250; 5]);
    assert!(!alerts.err.contains("late") && !alerts.err.contains("ahead"), "{}", alerts.err);
    assert_eq!(echoed("", &[1_700_000_000]).0, [(1, 1_700_000_000_000)]);
}

/// The event of each alert, with its second, for events that arrive in this order: a kind and a second for each.
fn out_of_order(rule: &str, lateness: &str, arrivals: &[(&str, i64)]) -> Vec<(serde_json::Value, i64)> {
    let rules = format!("create schema E(ts long, kind string, s long) starttimestamp ts; {rule}");
    let line =
        |(kind, s): &(&str, i64)| format!("{}\n", json!({ "ts": 1_700_000_000_000 + s * 1000, "kind": kind, "s": s }));
    let outcome = Folder::with(&[("r.epl", &rules)])
        .espial(&format!("run r.epl --lateness {lateness} --drain 1m"), String::from_iter(arrivals.iter().map(line)));
    outcome.alerts().iter().map(|it| (it["event"].clone(), (millis(it) - 1_700_000_000_000) / 1000)).collect()
}

#[test]
fn gems_out_of_order_traces_give_its_matches() {
    let g1 = "@name('g1') select a.s as a from pattern [
        every a=E(kind = 'e1') -> (E(kind = 'e2') and not E(kind = 'e3')) -> timer:interval(6 sec)]";
    assert_eq!(out_of_order(g1, "6s", &[("e1", 1), ("e2", 4), ("e3", 3)]), []);
    assert_eq!(out_of_order(g1, "6s", &[("e1", 1), ("e2", 4)]), [(json!({"a": 1}), 10)]);

    // A second stands for each of its hours.
    let g2 = "insert into Both select a.s as a, b.s as b from pattern [every (a=E(kind = 'a') and b=E(kind = 'b'))];
        insert into Clean select c.s as c, d.s as d
        from pattern [every (c=E(kind = 'c') -> (d=E(kind = 'd') and not E(kind = 'e')))];
        @name('g2') select x.a as a, x.b as b, y.c as c, y.d as d from pattern [every (x=Both -> y=Clean)]";
    let arrivals = [("c", 6), ("b", 9), ("d", 10), ("a", 11), ("e", 7), ("d", 14), ("a", 8), ("c", 13)];
    assert_eq!(out_of_order(g2, "11s", &arrivals), [(json!({"a": 8, "b": 9, "c": 13, "d": 14}), 14)]);

    let g10 = "@name('g10') select t.s as t from pattern [
        every (t=E(kind = 'T') -> E(kind = 'P') where timer:within(10 sec)) -> timer:interval(5 sec)]";
    assert_eq!(out_of_order(g10, "5s", &[("T", 2), ("P", 4), ("T", 1)]), [(json!({"t": 1}), 9)]);
}
