//! Column builders that read JSON values and, unlike Arrow's, can take a row back.

use std::mem::{replace, take};
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, BooleanBufferBuilder, Float32Array, Float64Array, Int32Array, Int64Array, ListArray,
    StringArray, StructArray, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, FieldRef, Fields};
use jiter::{Jiter, Peek};

use super::fault::Fault;
use super::{plain, scalar};
use crate::conventions::Spelling;
use crate::time::Written;

/// The columns of a record or of a nested schema.
pub(super) struct Members {
    names: Vec<Box<str>>,
    columns: Vec<Column>,
}

impl Members {
    pub(super) fn new(fields: &Fields) -> Result<Members, String> {
        Ok(Members {
            names: fields.iter().map(|field| field.name().as_str().into()).collect(),
            columns: fields.iter().map(Column::new).collect::<Result<_, _>>()?,
        })
    }

    pub(super) fn keep_only(&mut self, wanted: &[bool]) {
        for (column, _) in self.columns.iter_mut().zip(wanted).filter(|(_, wanted)| !**wanted) {
            // Only these cost more to store than to check.
            match column.values {
                Values::Text(_) => column.values = Values::UnreadText,
                Values::Json(_) => column.values = Values::UnreadJson,
                _ => {}
            }
        }
    }

    pub(super) fn allow_dates(&mut self, fields: &[usize]) {
        fields.iter().for_each(|index| self.columns[*index].written = Some(Vec::new()));
    }

    pub(super) fn take_written(&mut self, column: usize) -> Vec<(usize, Written)> {
        self.columns[column].written.as_mut().map(take).unwrap_or_default()
    }

    /// For each column, whether any row has a value in it.
    pub(super) fn filled(&self) -> Vec<bool> {
        self.columns.iter().map(|column| column.null_rows.len() < column.rows).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.columns.len()
    }

    pub(super) fn position(&self, name: &str, spelling: &Spelling) -> Option<usize> {
        let in_any_case = || self.names.iter().position(|known| known.eq_ignore_ascii_case(name));
        self.names.iter().position(|known| **known == *name).or_else(|| spelling.is_lenient().then(in_any_case)?)
    }

    pub(super) fn push_null(&mut self, column: usize) {
        self.columns[column].push_null();
    }

    /// Appends to one column the value with which `text` begins, if it is [plain], and returns its length.
    #[inline]
    pub(super) fn read_plain(&mut self, column: usize, text: &[u8]) -> Option<usize> {
        self.columns[column].read_plain(text)
    }

    /// [`Members::read_plain`] for any value.
    pub(super) fn parse_value(&mut self, column: usize, text: &[u8], spelling: &mut Spelling) -> Option<usize> {
        let mut json = Jiter::new(text);
        let peek = json.peek().ok()?;
        self.columns[column].read(&mut json, peek, spelling).ok().map(|()| json.current_index())
    }

    /// Reads the object at the cursor as row number `row`.
    pub(super) fn read(&mut self, json: &mut Jiter<'_>, row: usize, spelling: &mut Spelling) -> Result<(), Fault> {
        let mut filled = 0;
        // Records mostly list their fields in the declared order.
        let mut guess = 0;
        let mut key = json.known_object()?;
        while let Some(name) = key {
            let found = match self.names.get(guess) {
                Some(guessed) if **guessed == *name => Some(guess),
                // A key in another letter case never replaces a value.
                _ => self
                    .position(name, spelling)
                    .filter(|at| self.columns[*at].rows == row || *self.names[*at] == *name),
            };
            match found {
                Some(index) => {
                    let column = &mut self.columns[index];
                    if column.rows > row {
                        column.truncate(row);
                    } else {
                        filled += 1;
                    }
                    let peek = json.peek()?;
                    column.read(json, peek, spelling).map_err(|fault| fault.within(&self.names[index]))?;
                    guess = index + 1;
                }
                None => json.next_skip()?,
            }
            key = json.next_key()?;
        }
        if filled < self.columns.len() {
            self.columns.iter_mut().filter(|column| column.rows == row).for_each(Column::push_null);
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, rows: usize) {
        self.columns.iter_mut().for_each(|column| column.truncate(rows));
    }

    pub(super) fn finish(&mut self) -> Vec<ArrayRef> {
        self.columns.iter_mut().map(Column::finish).collect()
    }
}

struct Column {
    values: Values,
    null_rows: Vec<usize>,
    /// For a `long` time field, the rows whose value was not a whole number. They hold zero.
    written: Option<Vec<(usize, Written)>>,
    rows: usize,
}

enum Values {
    Boolean(Vec<bool>),
    Int(Vec<i32>),
    Long(Vec<i64>),
    Float(Vec<f32>),
    Double(Vec<f64>),
    Text(Strings),
    Json(Strings),
    UnreadText,
    UnreadJson,
    List { field: FieldRef, offsets: Vec<i32>, items: Box<Column> },
    Struct(Fields, Members),
}

impl Column {
    fn new(field: &FieldRef) -> Result<Column, String> {
        let values = match field.data_type() {
            DataType::Boolean => Values::Boolean(Vec::new()),
            DataType::Int32 => Values::Int(Vec::new()),
            DataType::Int64 => Values::Long(Vec::new()),
            DataType::Float32 => Values::Float(Vec::new()),
            DataType::Float64 => Values::Double(Vec::new()),
            DataType::Utf8 if super::holds_json(field) => Values::Json(Strings::new()),
            DataType::Utf8 => Values::Text(Strings::new()),
            DataType::List(item) => {
                Values::List { field: item.clone(), offsets: vec![0], items: Box::new(Column::new(item)?) }
            }
            DataType::Struct(fields) => Values::Struct(fields.clone(), Members::new(fields)?),
            other => return Err(format!("field `{}` has the type {other}, which JSON cannot fill", field.name())),
        };
        Ok(Column { values, null_rows: Vec::new(), written: None, rows: 0 })
    }

    #[inline]
    fn read_plain(&mut self, text: &[u8]) -> Option<usize> {
        fn push<T>(values: &mut Vec<T>, (value, length): (T, usize)) -> usize {
            values.push(value);
            length
        }
        let length = match &mut self.values {
            Values::Long(values) => push(values, plain::integer(text)?),
            Values::Int(values) => {
                push(values, plain::integer(text).and_then(|(n, at)| Some((n.try_into().ok()?, at)))?)
            }
            Values::Double(values) => push(values, plain::double(text)?),
            Values::UnreadText => plain::string(text)?.1,
            Values::Text(strings) => {
                let (content, length) = plain::string(text)?;
                let end = i32::try_from(strings.bytes.len() + content.len()).ok()?;
                match text[1..].first_chunk::<16>().filter(|_| content.len() <= 16) {
                    // A copy of a fixed size needs no call.
                    Some(chunk) => strings.bytes.extend_from_slice(chunk),
                    None => strings.bytes.extend_from_slice(content),
                }
                strings.bytes.truncate(end as usize);
                push(&mut strings.offsets, (end, length))
            }
            _ => return None,
        };
        self.rows += 1;
        Some(length)
    }

    #[inline]
    fn read(&mut self, json: &mut Jiter<'_>, peek: Peek, spelling: &mut Spelling) -> Result<(), Fault> {
        if peek == Peek::Null {
            json.known_null()?;
            self.push_null();
            return Ok(());
        }
        match &mut self.values {
            Values::Boolean(values) => values.push(scalar::boolean(json, peek)?),
            Values::Int(values) => values.push(scalar::integer(json, peek, "an int", spelling)?),
            Values::Long(values) => values.push(match &mut self.written {
                None => scalar::integer(json, peek, "a long", spelling)?,
                Some(written) => match scalar::time(json, peek, spelling)? {
                    Written::Number(whole, 0.0) => whole,
                    other => {
                        written.push((self.rows, other));
                        0
                    }
                },
            }),
            Values::Float(values) => values.push(scalar::double(json, peek, spelling)? as f32),
            Values::Double(values) => values.push(scalar::double(json, peek, spelling)?),
            Values::Text(strings) if peek == Peek::String => {
                strings.push(&scalar::text(json.known_str()?, spelling))?
            }
            Values::UnreadText if peek == Peek::String => drop(json.known_str()?),
            Values::Json(strings) => strings.push_compacted(value_text(json, peek)?)?,
            Values::UnreadJson => drop(value_text(json, peek)?),
            Values::List { offsets, items, .. } if peek == Peek::Array => read_list(json, offsets, items, spelling)?,
            Values::Struct(_, members) if peek == Peek::Object => members.read(json, self.rows, spelling)?,
            Values::Text(_) | Values::UnreadText => return Err(Fault::mismatch("a string", json, peek)),
            Values::List { .. } => return Err(Fault::mismatch("an array", json, peek)),
            Values::Struct(..) => return Err(Fault::mismatch("an object", json, peek)),
        }
        self.rows += 1;
        Ok(())
    }

    fn push_null(&mut self) {
        match &mut self.values {
            Values::Boolean(values) => values.push(false),
            Values::Int(values) => values.push(0),
            Values::Long(values) => values.push(0),
            Values::Float(values) => values.push(0.0),
            Values::Double(values) => values.push(0.0),
            Values::Text(Strings { offsets, .. })
            | Values::Json(Strings { offsets, .. })
            | Values::List { offsets, .. } => offsets.push(offsets[self.rows]),
            Values::UnreadText | Values::UnreadJson => {}
            Values::Struct(_, members) => members.columns.iter_mut().for_each(Column::push_null),
        }
        self.null_rows.push(self.rows);
        self.rows += 1;
    }

    /// Also removes what a failed read left behind.
    fn truncate(&mut self, rows: usize) {
        self.rows = rows;
        while self.null_rows.pop_if(|row| *row >= rows).is_some() {}
        while self.written.as_mut().and_then(|written| written.pop_if(|(row, _)| *row >= rows)).is_some() {}
        match &mut self.values {
            Values::Boolean(values) => values.truncate(rows),
            Values::Int(values) => values.truncate(rows),
            Values::Long(values) => values.truncate(rows),
            Values::Float(values) => values.truncate(rows),
            Values::Double(values) => values.truncate(rows),
            Values::Text(strings) | Values::Json(strings) => {
                strings.offsets.truncate(rows + 1);
                strings.bytes.truncate(strings.offsets[rows] as usize);
            }
            Values::UnreadText | Values::UnreadJson => {}
            Values::List { offsets, items, .. } => {
                offsets.truncate(rows + 1);
                items.truncate(offsets[rows] as usize);
            }
            Values::Struct(_, members) => members.truncate(rows),
        }
    }

    fn finish(&mut self) -> ArrayRef {
        let rows = take(&mut self.rows);
        let nulls = (!self.null_rows.is_empty()).then(|| {
            let mut valid = BooleanBufferBuilder::new(rows);
            valid.append_n(rows, true);
            self.null_rows.drain(..).for_each(|row| valid.set_bit(row, false));
            NullBuffer::new(valid.finish())
        });
        match &mut self.values {
            Values::Boolean(values) => Arc::new(BooleanArray::new(take(values).into(), nulls)),
            Values::Int(values) => Arc::new(Int32Array::new(renew(values).into(), nulls)),
            Values::Long(values) => Arc::new(Int64Array::new(renew(values).into(), nulls)),
            Values::Float(values) => Arc::new(Float32Array::new(renew(values).into(), nulls)),
            Values::Double(values) => Arc::new(Float64Array::new(renew(values).into(), nulls)),
            Values::Text(strings) | Values::Json(strings) => {
                Arc::new(StringArray::new(take_offsets(&mut strings.offsets), renew(&mut strings.bytes).into(), nulls))
            }
            Values::UnreadText | Values::UnreadJson => new_null_array(&DataType::Utf8, rows),
            Values::List { field, offsets, items } => {
                Arc::new(ListArray::new(field.clone(), take_offsets(offsets), items.finish(), nulls))
            }
            Values::Struct(fields, _) if fields.is_empty() => Arc::new(StructArray::new_empty_fields(rows, nulls)),
            Values::Struct(fields, members) => Arc::new(StructArray::new(fields.clone(), members.finish(), nulls)),
        }
    }
}

/// Takes the values and leaves room for as many again.
fn renew<T>(values: &mut Vec<T>) -> Vec<T> {
    let room = Vec::with_capacity(values.len() + values.len() / 16);
    replace(values, room)
}

fn take_offsets(offsets: &mut Vec<i32>) -> OffsetBuffer<i32> {
    let taken = renew(offsets);
    offsets.push(0);
    OffsetBuffer::new(taken.into())
}

fn offset(length: usize) -> Result<i32, Fault> {
    i32::try_from(length).map_err(|_| Fault::new("the batch is full".into()))
}

fn read_list(
    json: &mut Jiter<'_>,
    offsets: &mut Vec<i32>,
    items: &mut Column,
    spelling: &mut Spelling,
) -> Result<(), Fault> {
    let mut next = json.known_array()?;
    while let Some(peek) = next {
        items.read(json, peek, spelling)?;
        next = json.array_step()?;
    }
    offsets.push(offset(items.rows)?);
    Ok(())
}

fn value_text<'j>(json: &mut Jiter<'j>, peek: Peek) -> Result<&'j str, Fault> {
    let start = json.current_index();
    json.known_skip(peek)?;
    str::from_utf8(json.slice_to_current(start)).map_err(|_| Fault::new("the value is not UTF-8".into()))
}

struct Strings {
    offsets: Vec<i32>,
    bytes: Vec<u8>,
}

impl Strings {
    fn new() -> Strings {
        Strings { offsets: vec![0], bytes: Vec::new() }
    }

    #[inline]
    fn push(&mut self, text: &str) -> Result<(), Fault> {
        self.bytes.extend_from_slice(text.as_bytes());
        self.offsets.push(offset(self.bytes.len())?);
        Ok(())
    }

    /// Drops the white space between tokens, so that layout does not tell equal values apart.
    fn push_compacted(&mut self, json: &str) -> Result<(), Fault> {
        let (mut quoted, mut escaped) = (false, false);
        for byte in json.bytes() {
            if quoted || !byte.is_ascii_whitespace() {
                self.bytes.push(byte);
            }
            quoted ^= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
        }
        self.push("")
    }
}
