//! Tests of what only the runtime can see: suspensions, weights, and which state a replacement keeps.

use arrow::array::AsArray;
use arrow::datatypes::Int32Type;
use espial_connectors::json::{Decoder, RowWriter};

use super::{Engine, Keys, Share, Stage};

const CAP: usize = 200_000;

/// An engine with these rules and, in a module of its own, one that is harmless.
fn engine_with(epl: &str) -> Engine {
    let mut engine = Engine::new(0);
    engine.set_state_cap(CAP);
    engine.deploy("base", "create schema A(id int, k string); @name('sane') select count(*) as n from A").unwrap();
    engine.deploy("rules", epl).unwrap();
    engine
}

/// Sends events with distinct keys, a millisecond apart.
fn feed(engine: &mut Engine, count: usize) {
    feed_keys(engine, count, i64::MAX);
}

/// The keys come round again after so many events.
fn feed_keys(engine: &mut Engine, count: usize, keys: i64) {
    let mut decoder = Decoder::new(engine.schema("A").unwrap()).unwrap();
    let times: Vec<_> = (1..=count as i64).map(|step| engine.now() + step).collect();
    let line = |time: &i64| format!(r#"{{"id":{time},"k":"key {}"}}"#, time % keys);
    times.iter().for_each(|time| decoder.push(line(time).as_bytes()).unwrap());
    engine.push("A", &decoder.finish(), &times).unwrap();
}

fn assert_suspended_alone(epl: &str, events: usize, reason: &str) {
    let mut engine = engine_with(epl);
    feed(&mut engine, events);
    let suspensions = engine.take_suspensions();
    assert!(suspensions.first().is_some_and(|first| first.module == "rules" && first.reason.contains(reason)), "{epl}");
    let names = engine.take_results().into_iter().flat_map(|results| results.statements);
    assert_eq!(names.filter(|name| &**name == "sane").count(), events, "{epl}");
    let modules = Engine::restore(&engine.snapshot()).unwrap().modules();
    assert!(modules[1].statements.iter().any(|statement| statement.suspended.is_some()), "{epl}");
    assert!(modules[1].statements.iter().all(|statement| statement.state_bytes < 2 * CAP), "{epl}");
}

#[test]
fn a_statement_over_its_cap_is_suspended_alone() {
    for epl in [
        "select count(k) from A#keepall",
        "select k, count(*) from A group by k",
        "select count(distinct k) from A",
        "select * from pattern [every a=A -> b=A(id < 0)]",
        "select * from pattern [every (a=A -> every b=A)]",
        "select * from pattern [every timer:interval(1 msec)]#keepall",
        "select * from A#length(99) a, A#length(99) b, A#length(99) c",
        "select * from A match_recognize (measures z.id as id pattern ((x | y)* z) define z as z.id < 0)",
        "create window W#keepall as A; insert into W select * from A",
        "create table T(k string primary key); insert into T select k from A",
        "create table T(k string primary key, n count(*)); into table T select count(*) as n from A#length(1) group by k",
        "create context C partition by k from A; context C select count(*) from A",
    ] {
        assert_suspended_alone(epl, 12_000, "over the cap of 200000 bytes");
    }
}

#[test]
fn an_endless_loop_is_suspended_alone() {
    for epl in [
        "insert into B select id from A(id = 2); insert into B select id from B",
        "insert into B select id from A(id = 2); insert into C select id from B; on C insert into B select id insert into B select id output all",
        "create window W#lastevent as A; insert into W select * from A(id = 2); on W as t update W as w set id = w.id + 1",
    ] {
        assert_suspended_alone(epl, 3, "endless loop");
    }
    assert_suspended_alone("select * from pattern [A -> (timer:interval(0) until A(id < 0))]", 3, "again and again");
}

#[test]
fn a_loop_that_ends_and_a_large_batch_are_not_suspended() {
    let mut engine = engine_with(
        "insert into B select 1000 as rest from A(id = 1); insert into B select rest - 1 as rest from B where rest > 0;
         insert into C select id from A#length_batch(110000); select count(*) from C",
    );
    engine.set_state_cap(1 << 30);
    feed(&mut engine, 110_000);
    assert!(engine.take_suspensions().is_empty());
    assert_eq!(engine.modules()[1].statements[3].rows_out, 110_000);
}

#[test]
fn deploying_again_revives_a_suspended_statement() {
    let epl = "select count(k) from A#keepall";
    let mut engine = engine_with(epl);
    feed(&mut engine, 8000);
    assert!(!engine.deploy("rules", epl).unwrap().statements[0].kept_state);
    feed(&mut engine, 1);
    let statement = &engine.modules()[1].statements[0];
    assert_eq!((&statement.suspended, statement.rows_out), (&None, 1));
}

#[test]
fn a_dry_run_says_which_statements_keep_their_state() {
    let engine = engine_with("create window W#keepall as A; select count(*) from W; select count(*) from A");
    let planned = engine
        .dry_run("rules", "create window W#length(9) as A; select count(*) from W; select count( * ) from A")
        .unwrap();
    assert_eq!(
        planned.statements.iter().map(|statement| statement.kept_state).collect::<Vec<_>>(),
        [false, false, true]
    );
}

#[test]
fn a_window_keeps_only_the_columns_that_are_read() {
    let mut engine = engine_with(
        "select rstream 1 as one from A#length(900); select window(*) from A#length(900) having false;
        select count(*) from A#length(900)",
    );
    engine.set_state_cap(1 << 30);
    feed(&mut engine, 900);
    let [narrow, wide, counted] = [0, 1, 2].map(|at| engine.modules()[1].statements[at].state_bytes);
    assert!((900 * 24..900 * 80).contains(&narrow) && wide > 2 * narrow, "{narrow} {wide}");
    // A count keeps no rows at all, but just when each event leaves.
    assert!((900 * 8..900 * 24).contains(&counted), "{counted}");
}

#[test]
fn statements_that_share_a_plan_keep_their_own_filters_and_state() {
    // Enough of them for their state to be fetched ahead.
    let rule = |n: usize| format!("@name('r{n}') select sum(id) + {} as total from A(k = 'key {n}')#length(2);", n % 3);
    let mut engine = engine_with(&(1..=600).map(rule).collect::<String>());
    assert_eq!(engine.forms.len(), 4);
    feed(&mut engine, 600);
    let mut totals = Vec::new();
    for results in engine.take_results().iter().filter(|results| &*results.statements[0] != "sane") {
        let column = results.rows.column(0).as_primitive::<Int32Type>();
        totals.extend(results.statements.iter().map(|name| name.to_string()).zip(column.values().iter().copied()));
    }
    assert_eq!(totals, Vec::from_iter((1..=600).map(|n| (format!("r{n}"), n + n % 3))));
}

#[test]
fn state_that_is_large_enough_to_be_fetched_ahead_gives_the_right_answers() {
    const KEYS: u64 = 20_000;
    // Each key comes three times, 20 s apart.
    for (epl, alerts_per_key) in [
        ("select k from A#time(30 sec) group by k having max(id) - min(id) = 20000", 2),
        ("select k from A#time(10 sec) group by k having max(id) is not null", 3),
        ("select rstream id from A#groupwin(k)#length(2)", 1),
        ("select rstream id from A#unique(k)", 2),
        ("select id from A#unique(id, k)", 3),
        ("select a.id from pattern [every a=A -> A(k = a.k) where timer:within(30 sec)]", 2),
        (
            "select * from A match_recognize (partition by k measures y.id as id pattern (x y) define y as y.id > x.id)",
            1,
        ),
        ("create context C partition by k from A; context C select count(*) from A having count(*) = 2", 1),
        (
            "create window W#unique(k) as A;
            on A as a merge W where W.k = a.k when matched then delete when not matched then insert select *;
            select id from W",
            2,
        ),
    ] {
        let mut engine = engine_with(epl);
        engine.set_state_cap(1 << 30);
        feed_keys(&mut engine, 3 * KEYS as usize, KEYS as i64);
        assert_eq!(engine.modules()[1].statements.last().unwrap().rows_out, alerts_per_key * KEYS, "{epl}");
    }
}

#[test]
fn a_loop_through_switches_or_a_model_is_suspended() {
    let switching = "@name('start') insert into Go select 1 as one from pattern [timer:interval(0)];
        on Go set statement start off; on Go set statement start on";
    assert_suspended_alone(switching, 1, "without end");
    let learning =
        "create table T(cause string primary key, effect string primary key); create model M edges T(cause, effect);
        insert into Found select problem from A#keepall diagnose (using M symptom (k));
        on Found(problem is null) insert into T select 'P' as cause, 'key 1' as effect;
        on Found(problem = 'P') delete from T";
    assert_suspended_alone(learning, 1, "without end");
}

#[test]
fn evidence_counts_towards_the_cap() {
    let rule = "select count(*) as n from A#length(2000) having count(*) < 0";
    let mut plain = engine_with(rule);
    feed(&mut plain, 12_000);
    assert!(plain.take_suspensions().is_empty());
    assert_suspended_alone(&format!("@name('traced') @Evidence {rule}"), 12_000, "over the cap");
}

#[test]
fn evidence_begins_again_where_an_event_crosses_to_another_stage() {
    let rules = "create schema A(id int, k string);
        @Global insert into Crossed select id from A;
        insert into Next select id from Crossed;
        @name('out') @Evidence select id from Next;";
    let [mut first, mut second] = [Stage::Sourced, Stage::Global].map(|stage| {
        let (mut engine, keys) =
            (Engine::new(0), Keys { streams: [("A".into(), "k".into())].into(), ..Keys::default() });
        engine.assume(&[("m".into(), rules.into())], Share { keys, stage: Some(stage) }).unwrap();
        engine
    });
    assert_eq!(first.fields_read("A"), [true, false], "nothing before the crossing is traced");
    feed(&mut first, 1);
    first.take_exports().iter().for_each(|export| second.push(&export.stream, &export.rows, &export.times).unwrap());
    let alert = RowWriter::new(&second.take_results()[0].rows).text(0);
    assert_eq!(alert, r#"{"id":1,"evidence":[{"stream":"Crossed","time":1,"event":{"id":1}}]}"#);
}
