//! What the targets that read files have in common.

use std::collections::HashMap;
use std::io::Cursor;
use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, Schema};
use chrono_tz::Europe::Zurich;
use espial_connectors::conventions::{Conventions, Strictness};
use espial_connectors::file::{Batches, FileFormat, Input};
use espial_connectors::json::RowWriter;
use espial_connectors::records::{Decoded, Decoding, Format};
use espial_connectors::time;

/// A type with a field of every kind, read as a file's is.
pub static EVERY_KIND: LazyLock<Decoding> = LazyLock::new(|| {
    let field = |name, kind| Field::new(name, kind, true);
    let item = field("item", DataType::Struct(vec![field("n", DataType::Int32)].into()));
    let schema = Schema::new(vec![
        field("ts", DataType::Int64),
        field("b", DataType::Boolean),
        field("i", DataType::Int32),
        field("d", DataType::Float64),
        field("s", DataType::Utf8),
        field("m", DataType::Utf8).with_metadata(HashMap::from([("ARROW:extension:name".into(), "arrow.json".into())])),
        field("xs", DataType::List(Arc::new(item))),
    ]);
    let conventions = Conventions { zone: Zurich, strictness: Strictness::Tidy, ..Conventions::default() };
    Decoding::new(Format::Json, Arc::new(schema), &["ts", "time"], Zurich).unwrap().with_conventions(conventions)
});

/// Each row as JSON. It must have a valid time and a position.
pub fn rows(decoded: &Decoded) -> Vec<String> {
    let count = decoded.batch.num_rows();
    assert_eq!((decoded.times.len(), decoded.notes.positions.len()), (count, count));
    assert!(decoded.times.iter().all(|time| time::VALID.contains(time)));
    let writer = RowWriter::new(&decoded.batch);
    (0..count).map(|row| writer.text(row)).collect()
}

/// Reads `bytes` as a file. Each row that comes of it must be JSON.
pub fn read_file(bytes: &[u8], format: FileFormat) {
    let Ok(input) = Input::new(Box::new(Cursor::new(bytes.to_vec())), None, None) else { return };
    for decoded in Batches::new(input, format, &EVERY_KIND, 0).map_while(Result::ok) {
        for row in rows(&decoded) {
            serde_json::from_str::<serde::de::IgnoredAny>(&row).unwrap();
        }
    }
}
