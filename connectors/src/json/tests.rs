//! Decoding and writing, checked against each other.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Float64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use proptest::prelude::*;

use super::{Decoder, RowWriter};

const FULL: &str = r#"{"b":true,"i":-3,"l":9223372036854775807,"f":0.1,"d":2.0,"s":"é\"\n","m":{"k":[1,"a b\\"]},"xs":[{"n":1},null]}"#;
const EMPTY: &str = r#"{"b":null,"i":null,"l":null,"f":null,"d":null,"s":null,"m":null,"xs":null}"#;

fn decoder() -> Decoder {
    let field = |name, kind| Field::new(name, kind, true);
    let json = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
    let item = field("item", DataType::Struct(vec![field("n", DataType::Int32)].into()));
    let schema = Schema::new(vec![
        field("b", DataType::Boolean),
        field("i", DataType::Int32),
        field("l", DataType::Int64),
        field("f", DataType::Float32),
        field("d", DataType::Float64),
        field("s", DataType::Utf8),
        field("m", DataType::Utf8).with_metadata(json),
        field("xs", DataType::List(Arc::new(item))),
    ]);
    Decoder::new(Arc::new(schema)).unwrap()
}

fn rows(batch: &RecordBatch) -> Vec<String> {
    let writer = RowWriter::new(batch);
    (0..batch.num_rows()).map(|row| writer.text(row)).collect()
}

#[test]
fn every_type_comes_back_and_missing_fields_are_null() {
    let mut decoder = decoder();
    for _ in 0..2 {
        decoder.push(FULL.as_bytes()).unwrap();
        decoder.push(br#"{"other":[1]}"#).unwrap();
        assert_eq!(rows(&decoder.finish()), [FULL, EMPTY]);
    }
}

#[test]
fn layout_repeated_keys_and_whole_fractions() {
    let mut decoder = decoder();
    decoder.push(b"{\"m\": { \"a b\" :\n 1 }, \"i\": 1, \"i\": 2.0}").unwrap();
    let expected = EMPTY.replace(r#""i":null"#, r#""i":2"#).replace(r#""m":null"#, r#""m":{"a b":1}"#);
    assert_eq!(rows(&decoder.finish()), [expected]);
}

#[test]
fn numbers_and_booleans_may_be_in_quotes() {
    let mut decoder = decoder();
    let quoted = ["true", "-3", "9223372036854775807", "0.1", "2.0"]
        .iter()
        .fold(FULL.to_owned(), |record, value| record.replace(&format!(":{value}"), &format!(":\"{value}\"")));
    decoder.push(quoted.as_bytes()).unwrap();
    assert_eq!(rows(&decoder.finish()), [FULL]);
}

#[test]
fn a_bad_record_names_its_cause_even_in_an_unread_field() {
    for (record, cause) in [
        (r#"{"i":"7 kg"}"#, r#"field `i`: expected an int, found "7 kg""#),
        (r#"{"d":""}"#, r#"field `d`: expected a number, found """#),
        (r#"{"b":1}"#, "field `b`: expected a boolean, found 1"),
        ("// note", "JSON has no comments"),
        (r#"{"i":3000000000}"#, "field `i`: expected an int, found 3000000000"),
        (r#"{"l":1.5}"#, "field `l`: expected a long, found 1.5"),
        (r#"{"s":1}"#, "field `s`: expected a string, found 1"),
        (r#"{"xs":[{"n":1},{"n":true}]}"#, "field `xs.n`: expected an int, found true"),
        ("[1]", "expected a JSON object, found [1]"),
        ("{} x", "invalid JSON at byte 4: trailing characters"),
    ] {
        assert_eq!(decoder().push(record.as_bytes()).unwrap_err(), cause);
        assert_eq!(decoder().keep_only(&[false; 8]).push(record.as_bytes()).unwrap_err(), cause);
    }
}

#[test]
fn numbers_that_json_lacks_are_null() {
    let column = Float64Array::from(vec![f64::NAN, f64::INFINITY]);
    let batch = RecordBatch::try_from_iter([("d", Arc::new(column) as _)]).unwrap();
    assert_eq!(rows(&batch), [r#"{"d":null}"#; 2]);
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_damaged_record_leaves_its_neighbours_intact(at in 0..FULL.len(), byte: u8, cut: bool) {
        let mut damaged = FULL.as_bytes().to_vec();
        damaged[at] = byte;
        damaged.truncate(if cut { at } else { FULL.len() });
        let mut decoder = decoder();
        decoder.push(FULL.as_bytes()).unwrap();
        let accepted = decoder.push(&damaged).is_ok();
        decoder.push(FULL.as_bytes()).unwrap();
        let rows = rows(&decoder.finish());
        prop_assert_eq!(rows.len(), 2 + usize::from(accepted));
        prop_assert_eq!([&rows[0], &rows[rows.len() - 1]], [FULL, FULL]);
    }
}

/// What a decoder makes of `record` when it has seen `primer` twice, and so knows its layout.
fn after(primer: &str, record: &[u8]) -> Result<String, String> {
    let mut decoder = decoder();
    (0..2).for_each(|_| decoder.push(primer.as_bytes()).unwrap());
    decoder.push(record).map(|()| rows(&decoder.finish()).remove(2))
}

#[test]
fn a_layout_never_spans_lines() {
    let (mut decoder, record) = (decoder(), b"{\"i\":1,\n\"l\":2}");
    (0..3).for_each(|_| decoder.push(record).unwrap());
    assert_eq!(decoder.push_first_line(record), None);
}

#[test]
fn a_record_may_not_go_on_after_its_line() {
    let record = b"{\"i\":1}\n{\"i\":2}";
    assert_eq!(after(r#"{"i":0}"#, record), Err("invalid JSON at byte 9: trailing characters".into()));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_known_layout_changes_no_value_and_no_error(
        key in "[ildsx]",
        value in r#"-?(0|[0-9]{1,20})(\.[0-9]{0,16})?(e-?[0-9])?|"[ -~]{0,20}[é\x01\x7f]?[a-z]{0,9}"|null"#,
        ending in r"\}(\n| |,|x)?|,|",
    ) {
        let primer = format!(r#"{{"b": true, "a long undeclared key": [], "{key}": null}}"#);
        let record = primer.replace("null}", &(value + &ending));
        prop_assert_eq!(after(&primer, record.as_bytes()), after("{}", record.as_bytes()));
    }

    #[test]
    fn a_line_among_others_is_read_as_it_is_alone(
        key in "[ilsmx]",
        value in r#"\n?(-?[0-9]{1,3}(\.[0-9])?|"a\n?é?"|\[1,\n?2\]|null)"#,
        ending in r"\n?\}?\r?(\n|x|\n\n|\n\}\n|\n\{\}\n)?",
    ) {
        let primer = format!(r#"{{"d":1.5,"{key}":null}}"#);
        let lines = primer.replace("null}", &(value + &ending));
        let line = lines.split_inclusive('\n').next().unwrap();
        let mut decoder = decoder();
        (0..3).for_each(|_| decoder.push(primer.as_bytes()).unwrap());
        let taken = decoder.push_first_line(lines.as_bytes());
        let alone = after("{}", line.as_bytes()).ok().filter(|_| !line.ends_with('\r'));
        prop_assert_eq!(taken, alone.as_ref().map(|_| line.len()));
        prop_assert_eq!(&rows(&decoder.finish())[3..], alone.as_slice());
    }

    #[test]
    fn a_known_layout_accepts_no_damage(at in 0..FULL.len(), byte: u8) {
        let mut damaged = FULL.as_bytes().to_vec();
        damaged[at] = byte;
        prop_assert_eq!(after(FULL, &damaged), after("{}", &damaged));
    }
}
