//! Rules that share an index must give what each gives alone, from a batch and from inserted events.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};

use crate::engine::Engine;

const TYPES: &str = "create schema A(n int, text string); insert into B select n, text from A;";

/// For each filter, the rows that pass it.
fn passing(stream: &str, filters: &[String], batch: &RecordBatch) -> (Vec<Vec<i64>>, Arc<super::Routes>) {
    let rule = |(number, filter)| format!("@name('{number}') select n from {stream}{filter};");
    let mut engine = Engine::new(0);
    engine.deploy("rules", &(TYPES.to_owned() + &String::from_iter(filters.iter().enumerate().map(rule)))).unwrap();
    engine.push("A", batch, &Vec::from_iter(0..batch.num_rows() as i64)).unwrap();
    let mut rows = vec![BTreeMap::new(); filters.len()];
    for results in engine.take_results() {
        for ((name, time), number) in results.statements.iter().zip(results.times).zip(results.sequence) {
            rows[name.parse::<usize>().unwrap()].insert(number, time);
        }
    }
    let routes = engine.routes(engine.stream(stream).unwrap());
    (rows.into_iter().map(|rows| rows.into_values().collect()).collect(), routes)
}

fn batch_of(texts: &[Option<String>]) -> RecordBatch {
    let numbers: ArrayRef = Arc::new(Int32Array::from_iter_values(0..texts.len() as i32));
    RecordBatch::try_from_iter([("n", numbers), ("text", Arc::new(StringArray::from_iter(texts)))]).unwrap()
}

#[test]
fn regexes_that_share_a_search_match_what_each_does_alone() {
    let words = ["disk", "session", "link", "fan", "stalled", "leaked"];
    let pairs = || words.iter().flat_map(|first| words.iter().map(move |second| (first, second)));
    let filter = |(number, (first, second))| match number % 4 {
        0 => format!("(text regexp '(?i).*{first} .* {second}')"),
        1 => format!("#extract(text, '^{first} (?<unit>[a-z0-9]+) {second}')"),
        2 => format!("(text like '%{first}%{second}%', n > 20)"),
        _ => format!("(text.contains('{first} 7') or text.endsWith('7 {second}'))"),
    };
    let mut filters = Vec::from_iter(pairs().enumerate().map(filter));
    let spellings = |line: String| {
        let rare = line.replace('s', "\u{17f}").replace('k', "\u{212a}");
        [Some(line.to_uppercase()), None, Some(rare), Some(String::new()), Some("x ".repeat(40) + &line), Some(line)]
    };
    let lines = pairs().flat_map(|(first, second)| spellings(format!("{first} 7 {second}")));
    let batch = batch_of(&Vec::from_iter(lines.skip(1)));
    let alone = |filter| passing("A", std::slice::from_ref(filter), &batch).0.remove(0);
    let wanted = Vec::from_iter(filters.iter().map(alone));
    assert_eq!(wanted[0], [1, 3, 4], "a rare case of a letter, a long line and a plain one");
    for is_large in [false, true] {
        // This much text gets the other kind of search.
        filters.extend(is_large.then(|| format!("(text.contains('{}'))", "long ".repeat(11_000))));
        for stream in ["A", "B"] {
            let (found, routes) = passing(stream, &filters, &batch);
            assert_eq!((&found[..wanted.len()], routes.searched.len()), (&wanted[..], 1));
        }
    }
}

#[test]
fn equalities_that_share_an_index_match_their_own_values() {
    let text = |number: usize| format!("{}{number}", if number.is_multiple_of(2) { "a rather long name " } else { "" });
    for count in [10, 2100] {
        let batch = batch_of(&Vec::from_iter((0..3 * count).map(|row| (row % 7 > 0).then(|| text(row / 2)))));
        let (mut filters, mut wanted) = (Vec::new(), Vec::new());
        for number in 0..count {
            let (own, next, row) = (text(number), text(number + 1), 2 * number as i64);
            let (filter, rows) = match number % 5 {
                0 => (format!("(text = '{own}', n > {row})"), row + 1..row + 2),
                1 => (format!("(text in ('{own}', '{next}', '{own}'))"), row..row + 4),
                _ => (format!("(text = '{own}')"), row..row + 2),
            };
            filters.push(filter);
            wanted.push(Vec::from_iter(rows.filter(|row| row % 7 > 0)));
        }
        for stream in ["A", "B"] {
            let (found, routes) = passing(stream, &filters, &batch);
            assert_eq!((&found, routes.indexed.len()), (&wanted, 1));
        }
    }
}
