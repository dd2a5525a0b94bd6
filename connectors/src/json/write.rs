//! Writes the rows of a record batch as JSON objects.

use arrow::array::{
    Array, AsArray, BooleanArray, Float32Array, Float64Array, Int32Array, Int64Array, ListArray, RecordBatch,
    StringArray,
};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, Fields};
use arrow::util::display::array_value_to_string;
use serde::Serialize;

/// Writes rows on one line each. NaN and the infinities become `null`, and whole doubles keep their `.0`.
pub struct RowWriter<'a>(Object<'a>);

impl<'a> RowWriter<'a> {
    pub fn new(batch: &'a RecordBatch) -> RowWriter<'a> {
        RowWriter(Object::new(batch.schema_ref().fields(), batch.columns()))
    }

    /// Appends one row to `out`, without a line end.
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        self.0.write(row, out);
    }

    /// One row as a string.
    pub fn text(&self, row: usize) -> String {
        let mut out = Vec::new();
        self.write(row, &mut out);
        String::from_utf8(out).expect("JSON is written as UTF-8")
    }
}

/// Each member's text up to its colon, and its values.
struct Object<'a>(Vec<(Vec<u8>, Column<'a>)>);

impl<'a> Object<'a> {
    fn new(fields: &Fields, arrays: &'a [arrow::array::ArrayRef]) -> Object<'a> {
        let members = fields.iter().zip(arrays).enumerate().map(|(index, (field, array))| {
            let mut key = if index == 0 { Vec::new() } else { vec![b','] };
            scalar(field.name(), &mut key);
            key.push(b':');
            (key, Column::new(field, array))
        });
        Object(members.collect())
    }

    fn write(&self, row: usize, out: &mut Vec<u8>) {
        out.push(b'{');
        for (key, column) in &self.0 {
            out.extend_from_slice(key);
            column.write(row, out);
        }
        out.push(b'}');
    }
}

struct Column<'a> {
    nulls: Option<NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Boolean(&'a BooleanArray),
    Int(&'a Int32Array),
    Long(&'a Int64Array),
    Float(&'a Float32Array),
    Double(&'a Float64Array),
    Text(&'a StringArray),
    Json(&'a StringArray),
    List(&'a ListArray, Box<Column<'a>>),
    Struct(Object<'a>),
    Other(&'a dyn Array),
}

impl<'a> Column<'a> {
    fn new(field: &Field, array: &'a dyn Array) -> Column<'a> {
        let values = match array.data_type() {
            DataType::Boolean => Values::Boolean(array.as_boolean()),
            DataType::Int32 => Values::Int(array.as_primitive()),
            DataType::Int64 => Values::Long(array.as_primitive()),
            DataType::Float32 => Values::Float(array.as_primitive()),
            DataType::Float64 => Values::Double(array.as_primitive()),
            DataType::Utf8 if super::holds_json(field) => Values::Json(array.as_string()),
            DataType::Utf8 => Values::Text(array.as_string()),
            DataType::List(item) => {
                let list = array.as_list();
                Values::List(list, Box::new(Column::new(item, list.values())))
            }
            DataType::Struct(fields) => Values::Struct(Object::new(fields, array.as_struct().columns())),
            _ => Values::Other(array),
        };
        Column { nulls: array.logical_nulls(), values }
    }

    fn write(&self, row: usize, out: &mut Vec<u8>) {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return out.extend_from_slice(b"null");
        }
        match &self.values {
            Values::Boolean(array) => scalar(&array.value(row), out),
            Values::Int(array) => scalar(&array.value(row), out),
            Values::Long(array) => scalar(&array.value(row), out),
            Values::Float(array) => scalar(&array.value(row), out),
            Values::Double(array) => scalar(&array.value(row), out),
            Values::Text(array) => scalar(array.value(row), out),
            Values::Json(array) => out.extend(array.value(row).bytes().filter(|byte| !matches!(byte, b'\n' | b'\r'))),
            Values::List(list, items) => {
                let (start, end) = (list.value_offsets()[row], list.value_offsets()[row + 1]);
                out.push(b'[');
                for item in start..end {
                    if item > start {
                        out.push(b',');
                    }
                    items.write(item as usize, out);
                }
                out.push(b']');
            }
            Values::Struct(object) => object.write(row, out),
            Values::Other(array) => scalar(&array_value_to_string(*array, row).ok(), out),
        }
    }
}

fn scalar<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    serde_json::to_writer(out, value).expect("a scalar can be written to memory");
}
