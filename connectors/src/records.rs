//! Turns records of any format into a batch, each row's time, and a list of the records that were rejected.

use std::collections::HashMap;
use std::mem::take;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, Float64Type, Int32Type, Int64Type, Schema, SchemaRef};
use chrono_tz::Tz;
use serde::Serialize;

use crate::syslog::{self, Calendar};
use crate::{json, time};

#[derive(Clone, Copy, Debug)]
pub enum Format {
    Json,
    Syslog(Calendar),
}

pub struct Decoded {
    pub batch: RecordBatch,
    /// For each row, its time field, or without one the time of receipt.
    pub times: Vec<i64>,
    pub rejects: Vec<Reject>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Reject {
    /// A line number, an offset or an index, as the source counts.
    pub position: u64,
    pub cause: String,
}

/// How a source's records are read. It has been checked, so decoders can be made from it at will.
#[derive(Clone)]
pub struct Decoding {
    format: Format,
    zone: Tz,
    /// The event type's fields, followed by any time fields that it does not declare.
    schema: SchemaRef,
    declared: SchemaRef,
    wanted: Vec<bool>,
    time_columns: Vec<usize>,
}

impl Decoding {
    /// A row's time is the first of `time_fields` that it has. JSON records may have fields that `schema` lacks.
    pub fn new(format: Format, schema: SchemaRef, time_fields: &[&str], zone: Tz) -> Result<Decoding, String> {
        let mut fields = schema.fields().to_vec();
        let mut time_columns = Vec::new();
        for name in time_fields {
            match (schema.column_with_name(name), format) {
                (Some((index, field)), _) => match field.data_type() {
                    DataType::Int32 | DataType::Int64 | DataType::Float64 | DataType::Utf8 => time_columns.push(index),
                    _ => return Err(format!("the time field `{name}` must be a long, an int, a double or a string")),
                },
                (None, Format::Json) => {
                    let any_value = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
                    time_columns.push(fields.len());
                    fields.push(Arc::new(Field::new(*name, DataType::Utf8, true).with_metadata(any_value)));
                }
                (None, Format::Syslog(_)) => return Err(format!("syslog has no field `{name}`; its time is `ts`")),
            }
        }
        let (wanted, declared) = (vec![true; fields.len()], schema);
        let schema =
            if fields.len() == declared.fields().len() { declared.clone() } else { Schema::new(fields).into() };
        json::Decoder::new(schema.clone())?;
        Ok(Decoding { format, zone, schema, declared, wanted, time_columns })
    }

    /// Lets the declared fields whose flag is false come out null.
    pub fn keep_only(mut self, wanted: &[bool]) -> Decoding {
        for (index, (kept, wanted)) in self.wanted.iter_mut().zip(wanted).enumerate() {
            *kept = *wanted || self.time_columns.contains(&index);
        }
        self
    }

    pub fn format(&self) -> Format {
        self.format
    }

    pub fn decoder(&self) -> RecordDecoder {
        let schema = self.schema.clone();
        let builder = match self.format {
            Format::Json => {
                let decoder = json::Decoder::new(schema).expect("the schema was checked").keep_only(&self.wanted);
                Builder::Json(decoder.with_dates(&self.time_columns, self.zone))
            }
            Format::Syslog(calendar) => Builder::Syslog(Box::new(syslog::Builder::new(schema, &self.wanted, calendar))),
        };
        RecordDecoder { decoding: self.clone(), builder, positions: Vec::new(), times: Vec::new(), rejects: Vec::new() }
    }

    fn time_of(&self, batch: &RecordBatch, row: usize) -> Result<i64, String> {
        let name = |index: &usize| format!("`{}`", self.schema.field(*index).name());
        let Some(index) = self.time_columns.iter().find(|index| batch.column(**index).is_valid(row)) else {
            let names: Vec<String> = self.time_columns.iter().map(name).collect();
            return Err(format!("the record has no time: {} is missing", names.join(" or ")));
        };
        read_time(batch.column(*index), row, self.zone).map_err(|found| {
            format!("field {}: expected an epoch time or an RFC 3339 time, found {found}", name(index))
        })
    }
}

/// On failure, returns the value as text.
fn read_time(column: &ArrayRef, row: usize, zone: Tz) -> Result<i64, String> {
    let from_double = |number: f64| number.is_finite().then(|| time::from_epoch(number as i64, number.fract()));
    let time = match column.data_type() {
        DataType::Int64 => time::from_epoch(column.as_primitive::<Int64Type>().value(row), 0.0),
        DataType::Int32 => time::from_epoch(column.as_primitive::<Int32Type>().value(row).into(), 0.0),
        DataType::Float64 => from_double(column.as_primitive::<Float64Type>().value(row)).ok_or("an infinity")?,
        _ => {
            let text = column.as_string::<i32>().value(row).trim_matches('"');
            let whole = text.parse().ok().map(|whole| time::from_epoch(whole, 0.0));
            (whole.or_else(|| from_double(text.parse().ok()?)).or_else(|| time::parse(text, zone)))
                .ok_or_else(|| format!("{:?}", &text[..text.floor_char_boundary(40)]))?
        }
    };
    if time::VALID.contains(&time) { Ok(time) } else { Err(time.to_string()) }
}

enum Builder {
    Json(json::Decoder),
    Syslog(Box<syslog::Builder>),
}

pub struct RecordDecoder {
    decoding: Decoding,
    builder: Builder,
    positions: Vec<u64>,
    times: Vec<i64>,
    rejects: Vec<Reject>,
}

impl RecordDecoder {
    pub fn push(&mut self, record: &[u8], position: u64, received: i64, peer: Option<&str>) {
        let record = record.strip_prefix("\u{feff}".as_bytes()).unwrap_or(record);
        match &mut self.builder {
            Builder::Json(decoder) => {
                if let Err(cause) = decoder.push(record) {
                    return self.reject(position, cause);
                }
            }
            Builder::Syslog(builder) => builder.push(record, received, peer),
        }
        self.positions.push(position);
        self.times.push(received);
    }

    /// Takes each line that is not blank as a record, numbering from 1. Returns the number of lines.
    pub fn push_lines(&mut self, mut text: &[u8], received: i64) -> u64 {
        let mut number = 0;
        while !text.is_empty() {
            let (line, rest) = text.split_at(memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1));
            number += 1;
            if !line.trim_ascii_start().is_empty() {
                self.push(line, number, received, None);
            }
            text = rest;
        }
        number
    }

    pub fn reject(&mut self, position: u64, cause: String) {
        self.rejects.push(Reject { position, cause });
    }

    /// Takes the records, leaving the decoder ready for more.
    pub fn finish(&mut self) -> Decoded {
        let mut batch = match &mut self.builder {
            Builder::Json(decoder) => decoder.finish(),
            Builder::Syslog(builder) => builder.finish(),
        };
        if let Some(first) = self.decoding.time_columns.first() {
            let is_syslog = matches!(self.builder, Builder::Syslog(_));
            let is_millis = |t: &i64| time::VALID.contains(t) && (is_syslog || time::from_epoch(*t, 0.0) == *t);
            match batch.column(*first).as_primitive_opt::<Int64Type>() {
                Some(longs) if longs.null_count() == 0 && longs.values().iter().all(is_millis) => {
                    self.times.copy_from_slice(longs.values());
                }
                _ => batch = self.read_times(&batch),
            }
        }
        let declared = self.decoding.declared.fields().len();
        if batch.num_columns() > declared {
            batch = batch.project(&Vec::from_iter(0..declared)).expect("the declared fields come first");
        }
        self.positions.clear();
        Decoded { batch, times: take(&mut self.times), rejects: take(&mut self.rejects) }
    }

    /// Fills `times`, and returns the rows that have one.
    fn read_times(&mut self, batch: &RecordBatch) -> RecordBatch {
        self.times.clear();
        let mut timed = Vec::with_capacity(batch.num_rows());
        for row in 0..batch.num_rows() {
            let time = self.decoding.time_of(batch, row);
            timed.push(time.is_ok());
            match time {
                Ok(time) => self.times.push(time),
                Err(cause) => self.reject(self.positions[row], cause),
            }
        }
        self.rejects.sort_by_key(|reject| reject.position);
        filter_record_batch(batch, &BooleanArray::from(timed)).expect("there is a flag for each row")
    }
}
