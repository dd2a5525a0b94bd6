//! The embedding API: batches, replacing modules, and snapshots.

use std::sync::Arc;

use espial::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use espial::{Engine, Error};

use crate::support::{emitted, rows, send};

fn engine_with(epl: &str) -> Engine {
    let mut engine = Engine::new(0);
    engine.deploy("schema", "create schema A(id int, k string)").unwrap();
    engine.deploy("rules", epl).unwrap();
    engine
}

fn next(engine: &mut Engine) -> Vec<String> {
    send(engine, "A", &[r#"{"id":1,"k":"x"}"#]).unwrap();
    rows(engine)
}

#[test]
fn columns_are_matched_by_name_and_a_wrong_type_is_refused_whole() {
    let mut engine = engine_with("@name('out') select * from A");
    let batch = |name: &str, column: ArrayRef| RecordBatch::try_from_iter([(name, column)]).unwrap();
    engine.push("A", &batch("k", Arc::new(StringArray::from(vec!["x"]))), &[5]).unwrap();
    assert_eq!(rows(&mut engine), [r#"{"id":null,"k":"x"}"#]);
    let error = engine.push("A", &batch("k", Arc::new(Int32Array::from(vec![1]))), &[9]).unwrap_err();
    assert_eq!(error.to_string(), "in a batch of `A`, column `k` is Int32, but string needs Utf8");
    assert!(engine.push("A", &batch("k", Arc::new(Int32Array::new_null(0))), &[]).is_err(), "even with no rows");
    assert!(matches!(engine.push("A", &batch("id", Arc::new(Int32Array::from(vec![1]))), &[]), Err(Error::Batch(_))));
    assert_eq!((engine.now(), rows(&mut engine).len()), (5, 0));
}

#[test]
fn the_order_and_numbers_of_results_do_not_depend_on_batching() {
    let epl = "@name('plain') select id from A(id % 3 = 0);
               @name('count') select irstream k, count(*) as n from A#time(7 msec) group by k;
               @name('quiet') select a.id from pattern [every a=A -> (timer:interval(2 msec) and not A(k = a.k))]";
    let count = 20_000;
    let keys: StringArray = (0..count).map(|id| Some(format!("k{}", id * id % 37))).collect();
    let columns: [(_, ArrayRef); 2] = [("id", Arc::new(Int32Array::from_iter_values(0..count))), ("k", Arc::new(keys))];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    // Some times go backwards, which means now.
    let times: Vec<i64> = (0..i64::from(count)).map(|id| id / 4 - id % 5).collect();
    let run = |size: usize| {
        let mut engine = engine_with(epl);
        times
            .chunks(size)
            .enumerate()
            .for_each(|(at, times)| engine.push("A", &batch.slice(at * size, times.len()), times).unwrap());
        emitted(&mut engine)
    };
    let one_at_a_time = run(1);
    assert!(one_at_a_time.len() > 50_000);
    assert!(run(77) == one_at_a_time && run(count as usize) == one_at_a_time);
}

#[test]
fn many_equality_filters_reach_just_their_statements() {
    let statement = |n| format!("@name('s{n}') select id from A(k in ('k{n}', 'all'), id > {n});");
    let mut engine = engine_with(&(0..50).map(statement).collect::<String>());
    send(&mut engine, "A", &[r#"{"id":9,"k":"k7"}"#, r#"{"id":7,"k":"k7"}"#, r#"{"id":2,"k":"all"}"#, r#"{"id":99}"#])
        .unwrap();
    let names: Vec<_> = emitted(&mut engine).into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["s7", "s0", "s1"]);
}

#[test]
fn a_replacement_keeps_the_state_of_what_is_unchanged() {
    let mut engine = engine_with(
        "create window W#keepall as A; insert into W select * from A;
         create table T(n count(*)); into table T select count(*) as n from A;
         @name('same') select count(*) as same from A#time(1 min);
         @name('changed') select count(*) as changed from A#time(1 min);",
    );
    next(&mut engine);
    let replacement = "// Layout and comments do not count.
         @name('same')   select count( * ) as same
           from A#time(1 min);
         create table T(n count(*)); into table T select count(*) as n from A;
         create window W#keepall as A; insert into W select * from A(id > 0);
         @name('changed') select count(*) as changed from A#time(2 min);";
    engine.deploy("rules", replacement).unwrap();
    assert_eq!(next(&mut engine), [r#"{"same":2}"#, r#"{"changed":1}"#]);
    assert_eq!(engine.query("select * from W").unwrap().num_rows(), 2);
    assert_eq!(engine.query("select * from T where n = 2").unwrap().num_rows(), 1);
    engine.advance(60_000);
    assert_eq!(rows(&mut engine), [r#"{"same":0}"#]);
}

#[test]
fn a_statement_starts_afresh_when_what_it_reads_changes_meaning() {
    let module = |limit: i32, columns: &str| {
        format!("insert into B select {columns} from A(id < {limit}); @name('out') select count(*) as n from B")
    };
    let mut engine = engine_with(&module(5, "id"));
    next(&mut engine);
    engine.deploy("rules", &module(6, "id")).unwrap();
    assert_eq!(next(&mut engine), [r#"{"n":2}"#]);
    engine.deploy("rules", &module(6, "k as id")).unwrap();
    assert_eq!(next(&mut engine), [r#"{"n":1}"#]);
}

#[test]
fn a_refused_change_leaves_everything_running() {
    let mut engine = engine_with("@name('out') select count(id) as n from A");
    next(&mut engine);
    assert!(matches!(engine.deploy("rules", "select nothing from A"), Err(Error::Compile(_))));
    assert!(matches!(engine.deploy("schema", "create schema A(k string)"), Err(Error::Compile(_))));
    assert!(matches!(engine.undeploy("schema"), Err(Error::InUse { .. })));
    assert!(matches!(engine.undeploy("other"), Err(Error::UnknownModule(_))));
    engine.dry_run("rules", "select * from A").unwrap();
    assert_eq!(next(&mut engine), [r#"{"n":2}"#]);
}

#[test]
fn a_damaged_snapshot_is_refused() {
    let mut engine = engine_with("@name('out') select count(*) as n from A#length(5)");
    next(&mut engine);
    let snapshot = engine.snapshot();
    assert_eq!(next(&mut Engine::restore(&snapshot).unwrap()), [r#"{"n":2}"#]);
    for at in 0..snapshot.len() {
        let mut damaged = snapshot.clone();
        damaged[at] ^= 0x10;
        assert!(matches!(Engine::restore(&damaged), Err(Error::Snapshot(_))));
        assert!(matches!(Engine::restore(&snapshot[..at]), Err(Error::Snapshot(_))));
    }
}

#[test]
fn an_engine_can_move_to_another_thread() {
    let mut engine = engine_with("@name('out') select id from A");
    assert_eq!(std::thread::spawn(move || next(&mut engine)).join().unwrap(), [r#"{"id":1}"#]);
}

#[test]
fn a_value_that_is_put_inside_itself_stops_growing() {
    let mut engine = engine_with(
        "create variable object deep; create variable object wide; create variable string long_text = 'x';
         on A set deep = {deep}, wide = new {a = wide, b = wide}, long_text = long_text || long_text",
    );
    send(&mut engine, "A", &[r#"{"id":1}"#; 100]).unwrap();
    engine.deploy("rules", "create variable object deep; on A set deep = {deep}").unwrap();
    send(&mut engine, "A", &vec![r#"{"id":1}"#; 50_000]).unwrap();
    assert!(engine.snapshot().len() < 2000);
}
