//! Turns records of any format into a batch, each row's time, and a list of the records that were rejected.

mod decoder;
mod times;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono_tz::Tz;
pub use decoder::RecordDecoder;
use serde::Serialize;

use crate::conventions::{Conventions, Spelling};
use crate::syslog::{Calendar, Flagged, SenderZones};
use crate::{json, text};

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
    pub notes: Notes,
}

impl Decoded {
    /// Adds to the rejects the rows that a table has refused.
    pub fn reject_repeats(&mut self, rows: &[usize]) {
        let writer = json::RowWriter::new(&self.batch);
        self.rejects.extend(rows.iter().map(|row| Reject {
            position: self.notes.positions[*row],
            cause: "an earlier row has the same key".into(),
            record: Some(text::excerpt(writer.text(*row).as_bytes())),
        }));
        self.rejects.sort_by_key(|reject| reject.position);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Reject {
    /// A line number, an offset or an index, as the source counts.
    pub position: u64,
    pub cause: String,
    /// How the record begins.
    #[serde(skip)]
    pub record: Option<String>,
}

#[derive(Default)]
pub struct Notes {
    /// Each row's position.
    pub positions: Vec<u64>,
    /// For each declared field of JSON records, whether any gave it a value.
    pub filled: Vec<bool>,
    /// What was assumed in reading, each with the first position that it concerned.
    pub remarks: Vec<(u64, &'static str)>,
    pub flagged: Flagged,
}

/// Adds up an input's notes, so that each thing is said once.
#[derive(Default)]
pub struct Observations {
    pub flagged: Flagged,
    pub rows: u64,
    said: Vec<&'static str>,
    /// The fields that have had no value, once there are rows.
    unfilled: Option<Vec<String>>,
}

impl Observations {
    /// Returns the remarks that are new.
    pub fn add(&mut self, decoded: &Decoded) -> Vec<(u64, &'static str)> {
        let Notes { filled, remarks, flagged, .. } = &decoded.notes;
        self.flagged += *flagged;
        self.rows += decoded.times.len() as u64;
        if !decoded.times.is_empty() && self.unfilled.as_ref().is_none_or(|unfilled| !unfilled.is_empty()) {
            let fields = decoded.batch.schema_ref().fields().iter().zip(filled);
            let empty = fields.filter(|(_, filled)| !**filled).map(|(field, _)| field.name().clone());
            let before = self.unfilled.take();
            self.unfilled = Some(empty.filter(|name| before.as_ref().is_none_or(|it| it.contains(name))).collect());
        }
        let new = Vec::from_iter(remarks.iter().copied().filter(|(_, remark)| !self.said.contains(remark)));
        self.said.extend(new.iter().map(|(_, remark)| remark));
        new
    }

    /// A warning of the declared fields that no record has given a value. It comes only once.
    pub fn take_unfilled(&mut self) -> Option<String> {
        let names = Vec::from_iter(self.unfilled.as_mut()?.drain(..).map(|name| format!("`{name}`")));
        (!names.is_empty()).then(|| format!("no record has a value for {}", names.join(" or ")))
    }
}

/// How a source's records are read. It has been checked, so decoders can be made from it at will.
#[derive(Clone)]
pub struct Decoding {
    format: Format,
    pub(crate) spelling: Spelling,
    senders: Option<Arc<SenderZones>>,
    /// The event type's fields, followed by any time fields that it does not declare.
    pub(crate) schema: SchemaRef,
    pub(crate) declared: SchemaRef,
    wanted: Vec<bool>,
    time_columns: Vec<usize>,
    needs_time: bool,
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
        let spelling = Spelling::new(Conventions { zone, ..Conventions::default() });
        Ok(Decoding { format, spelling, senders: None, schema, declared, wanted, time_columns, needs_time: true })
    }

    /// Lets the declared fields whose flag is false come out null.
    pub fn keep_only(mut self, wanted: &[bool]) -> Decoding {
        for (index, (kept, wanted)) in self.wanted.iter_mut().zip(wanted).enumerate() {
            *kept = *wanted || self.time_columns.contains(&index);
        }
        self
    }

    /// Lets a record that has none of the time fields take the time of receipt.
    pub fn with_optional_time(self) -> Decoding {
        Decoding { needs_time: false, ..self }
    }

    pub fn with_conventions(self, conventions: Conventions) -> Decoding {
        Decoding { spelling: Spelling::new(conventions), ..self }
    }

    pub fn with_sender_zones(self, senders: SenderZones) -> Decoding {
        Decoding { senders: (!senders.is_empty()).then(|| Arc::new(senders)), ..self }
    }

    pub fn format(&self) -> Format {
        self.format
    }
}
