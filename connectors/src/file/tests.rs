//! CSV and JSON are cut into the same records however their bytes arrive, and damage stays within its record.

use std::io::{self, Read};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use chrono_tz::UTC;
use proptest::prelude::*;

use super::{Batches, FileFormat, Input};
use crate::conventions::{Conventions, Strictness};
use crate::json::RowWriter;
use crate::records::{Decoding, Format};

/// A pipe that gives so many bytes at a time.
struct Trickle(io::Cursor<Vec<u8>>, usize);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(self.1);
        self.0.read(&mut buffer[..length])
    }
}

/// Each record's line, and its row or its fault.
fn read(text: &str, format: FileFormat, step: usize) -> Vec<(u64, String)> {
    let schema = Schema::new(vec![Field::new("n", DataType::Int32, true), Field::new("s", DataType::Utf8, true)]);
    let conventions = Conventions { strictness: Strictness::Lenient, ..Conventions::default() };
    let decoding = Decoding::new(Format::Json, Arc::new(schema), &[], UTC).unwrap().with_conventions(conventions);
    let input = Input::new(Box::new(Trickle(io::Cursor::new(text.into()), step)), None, None).unwrap();
    let mut records = Vec::new();
    for decoded in Batches::new(input, format, &decoding, 0) {
        match decoded {
            Ok(it) => {
                let writer = RowWriter::new(&it.batch);
                records.extend(it.notes.positions.iter().enumerate().map(|(row, line)| (*line, writer.text(row))));
                records.extend(it.rejects.into_iter().map(|reject| (reject.position, reject.cause)));
            }
            Err(error) => records.push((u64::MAX, error.to_string())),
        }
    }
    records.sort_by_key(|(line, _)| *line);
    records
}

#[track_caller]
fn assert_reads(text: &str, format: FileFormat, expected: &[(u64, &str)]) {
    for step in [1, 2, 7, 1000] {
        let records = read(text, format, step);
        let fits =
            |((line, text), (wanted, part)): (&(u64, String), &(u64, &str))| line == wanted && text.contains(part);
        assert!(records.len() == expected.len() && records.iter().zip(expected).all(fits), "{step}: {records:#?}");
    }
}

#[test]
fn a_bad_row_is_rejected_alone() {
    let text = "Report\n\nN; S\n1; \"a;\r\nb\"\n2;\"open\n3;\"c\"\n4\n5;x;y\n;\nN; S\n6;\n7;\"open";
    let expected = [
        (4, r#"{"n":1,"s":"a;\nb"}"#),
        (6, "a quote is never closed"),
        (7, r#"{"n":3,"s":"c"}"#),
        (8, "the header has 2 cells, and the row 1"),
        (9, "the header has 2 cells, and the row 3"),
        (12, r#"{"n":6,"s":null}"#),
        (13, "a quote is never closed"),
    ];
    assert_reads(text, FileFormat::Csv, &expected);
    assert_reads("a,b\n1,2", FileFormat::Csv, &[(u64::MAX, "a header with any of the fields n, s")]);
    assert_reads("N,s,N\n1,x,2", FileFormat::Csv, &[(u64::MAX, "more than one column for the field `n`")]);
    assert_reads("N,s,n\n1,x,2", FileFormat::Csv, &[(2, r#"{"n":2,"s":"x"}"#)]);
}

#[test]
fn a_bad_item_is_rejected_alone() {
    let text =
        "// note\n[\n{\"n\":1,\n \"s\":\"]}\\\"\"},\n{\"n\":2,\n{\"n\":3},\n7,\n{\"s\":\"open},\n{\"N\":4},\n]\n";
    let expected = [
        (1, "no comments"),
        (3, r#"{"n":1,"s":"]}\""}"#),
        (5, "invalid JSON"),
        (6, r#""n":3"#),
        (7, "expected a JSON object"),
        (8, "invalid JSON"),
        (9, r#""n":4"#),
    ];
    assert_reads(&text.replace("open},", "open,\"x\":1},"), FileFormat::Json, &expected);
    assert_reads("[{\"n\":1},", FileFormat::Json, &[(1, r#""n":1"#), (u64::MAX, "never closed")]);
    assert_reads("{\n\"n\":1\n}\n{\n\"n\":2\n}", FileFormat::Json, &[(1, r#""n":1"#), (4, r#""n":2"#)]);
    assert_eq!(read(r#"[{},{"n":true}]"#, FileFormat::Json, 99)[1].1, "item 2: field `n`: expected an int, found true");
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 500, ..crate::seeded() })]

    #[test]
    fn any_text_comes_back_from_every_format(texts in prop::collection::vec(r#"x[a,;"\\\n{}\[\]é ]{0,8}x"#, 1..5), step in 1..40usize) {
        let rows = Vec::from_iter(texts.iter().zip(0..).map(|(s, n)| serde_json::json!({"n": n, "s": s})));
        let csv = String::from_iter(texts.iter().zip(0..).map(|(s, n)| format!("{n},\"{}\"\n", s.replace('"', "\"\""))));
        let array = serde_json::to_string_pretty(&rows).unwrap();
        for (text, format) in [(format!("n,s\n{csv}"), FileFormat::Csv), (array, FileFormat::Json)] {
            let read = Vec::from_iter(read(&text, format, step).into_iter().map(|(_, row)| row));
            prop_assert_eq!(read, Vec::from_iter(rows.iter().map(ToString::to_string)));
        }
    }

    #[test]
    fn no_split_changes_the_rows_of_damaged_csv(rows in r#"[1a,"\n ]{0,30}"#, step in 1..9usize) {
        let text = format!("n,s\n{rows}");
        prop_assert_eq!(read(&text, FileFormat::Csv, step), read(&text, FileFormat::Csv, 1000));
    }
}
