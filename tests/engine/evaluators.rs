//! An expression has one meaning, whether it is evaluated on columns or on rows.

use std::sync::Arc;

use espial::Engine;
use espial::arrow::array::{ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray};
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::support::emitted;

const TEXTS: [&str; 8] = ["", "a", "ab", "é", "fifteen letters", "just sixteen abc", "just sixteen abcd", "a\0"];

fn number() -> impl Strategy<Value = String> {
    let leaves =
        ["i", "l", "d", "0", "1", "-3", "2147483647", "5000000000L", "0.0", "-0.0", "2.5", "Double.NaN", "length(s)"];
    select(leaves.to_vec()).prop_map(String::from).prop_recursive(2, 6, 2, |inner| {
        prop_oneof![
            4 => (inner.clone(), select(vec!["+", "-", "*", "/", "%"]), inner.clone()).prop_map(|(a, op, b)| format!("({a} {op} {b})")),
            1 => inner.clone().prop_map(|a| format!("abs({a})")),
            1 => inner.prop_map(|a| format!("cast({a}, long)")),
        ]
    })
}

fn text() -> impl Strategy<Value = String> {
    let literal = select(TEXTS.to_vec()).prop_map(|text| format!("'{text}'"));
    prop_oneof![2 => Just("s".to_owned()), 2 => literal, 1 => select(vec!["upper(s)", "substr(s, i)", "(s || 'b')"]).prop_map(String::from)]
}

fn condition() -> impl Strategy<Value = String> {
    let op = || select(vec!["=", "!=", "<", "<=", ">", ">=", "is", "is not"]);
    let leaf = prop_oneof![
        3 => (number(), op(), number()).prop_map(|(a, op, b)| format!("{a} {op} {b}")),
        3 => (text(), op(), text()).prop_map(|(a, op, b)| format!("{a} {op} {b}")),
        1 => (number(), number(), number()).prop_map(|(a, b, c)| format!("{a} in ({b}, {c})")),
        1 => (number(), number(), number()).prop_map(|(a, b, c)| format!("{a} between {b} and {c}")),
        1 => text().prop_map(|a| format!("{a} like 'a%'")),
    ];
    leaf.prop_recursive(2, 6, 2, |inner| {
        prop_oneof![
            3 => (inner.clone(), select(vec!["and", "or"]), inner.clone()).prop_map(|(a, op, b)| format!("({a} {op} {b})")),
            1 => inner.prop_map(|a| format!("(not ({a}))")),
        ]
    })
}

fn batch() -> impl Strategy<Value = RecordBatch> {
    let row = (
        weighted(0.8, select(vec![0, 1, -3, 2, i32::MAX, i32::MIN])),
        weighted(0.8, select(vec![0, 1, 5_000_000_000, i64::MAX, i64::MIN])),
        weighted(0.8, select(vec![0.0, -0.0, 1.0, 2.5, f64::NAN, f64::INFINITY])),
        weighted(0.8, select(TEXTS.to_vec())),
    );
    proptest::collection::vec(row, 2..80).prop_map(|rows| {
        let columns: [(_, ArrayRef); 5] = [
            ("id", Arc::new(Int32Array::from_iter_values(0..rows.len() as i32))),
            ("i", Arc::new(rows.iter().map(|row| row.0).collect::<Int32Array>())),
            ("l", Arc::new(rows.iter().map(|row| row.1).collect::<Int64Array>())),
            ("d", Arc::new(rows.iter().map(|row| row.2).collect::<Float64Array>())),
            ("s", Arc::new(rows.iter().map(|row| row.3).collect::<StringArray>())),
        ];
        // A slice, so that the arrays do not start at their buffers' beginning.
        RecordBatch::try_from_iter(columns).unwrap().slice(1, rows.len() - 1)
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// With no window a statement runs on columns, and behind one it runs on rows.
    #[test]
    fn columns_and_rows_agree(filter in condition(), flag in condition(), value in number(), label in text(), batch in batch()) {
        let run = |window: &str| {
            let mut engine = Engine::new(0);
            let epl = format!(
                "create schema T(id int, i int, l long, d double, s string);
                 @name('filter') select id from T{window} where {filter};
                 @name('values') select {flag} as flag, {value} as value, {label} as label from T{window};"
            );
            engine.deploy("rules", &epl).unwrap_or_else(|error| panic!("{error}"));
            engine.push("T", &batch, &vec![0; batch.num_rows()]).unwrap();
            emitted(&mut engine)
        };
        prop_assert_eq!(run(""), run("#length(1)"));
    }
}
