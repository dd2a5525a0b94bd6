//! Reads the events in a request's body: a JSON object, an array, JSON Lines or an Arrow IPC stream.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::buffer::Buffer;
use arrow::compute::{CastOptions, cast_with_options, concat_batches};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::root_as_message;
use chrono_tz::UTC;
use jiter::{Jiter, JiterError};

use crate::json::{RowWriter, holds_json};
use crate::records::{Decoded, Decoding, Format, Notes, RecordDecoder};

/// An Arrow batch of nulls, or a body of `{}`s, can stand for far more memory than it takes.
const MOST_EVENTS: usize = 1_000_000;
const MOST_EXPANDED_BYTES: usize = 256 << 20;

/// Positions count lines, array items or rows from 1. An error means that no record could be told from the next.
pub fn decode(body: &[u8], schema: SchemaRef, received: i64) -> Result<Decoded, String> {
    let mut decoder = Decoding::new(Format::Json, schema.clone(), &[], UTC)?.decoder();
    if body.starts_with(&[0xff; 4]) {
        return decode_arrow(body, &schema, decoder, received)
            .map_err(|error| format!("invalid Arrow stream: {error}"));
    }
    if body.starts_with(b"ARROW1") {
        return Err("the body is in Arrow's file format; send the stream format".into());
    }
    let text = crate::file::to_utf8(body);
    let mut json = Jiter::new(&text);
    if text.trim_ascii_start().starts_with(b"[") {
        let items = array_items(&mut json).map_err(|error| format!("invalid JSON: {}", error.description(&json)))?;
        within_limit(items.len())?;
        items.iter().zip(1..).for_each(|(item, position)| decoder.push(item, position, received, None));
    } else if json.next_skip().and_then(|()| json.finish()).is_ok() {
        decoder.push(&text, 1, received, None);
    } else {
        within_limit(memchr::memchr_iter(b'\n', &text).count())?;
        decoder.push_lines(&text, received);
    }
    Ok(decoder.finish())
}

fn within_limit(events: usize) -> Result<(), String> {
    if events > MOST_EVENTS { Err(format!("a request may hold at most {MOST_EVENTS} events")) } else { Ok(()) }
}

fn array_items<'j>(json: &mut Jiter<'j>) -> Result<Vec<&'j [u8]>, JiterError> {
    let mut items = Vec::new();
    let mut next = json.next_array()?;
    while let Some(peek) = next {
        let start = json.current_index();
        json.known_skip(peek)?;
        items.push(json.slice_to_current(start));
        next = json.array_step()?;
    }
    json.finish().map(|()| items)
}

fn decode_arrow(
    body: &[u8],
    schema: &Schema,
    mut decoder: RecordDecoder,
    received: i64,
) -> Result<Decoded, ArrowError> {
    refuse_compression(body)?;
    let (mut stream, mut buffer) = (StreamDecoder::new(), Buffer::from(body));
    let (mut batches, mut rows) = (Vec::new(), 0usize);
    while let Some(batch) = stream.decode(&mut buffer)? {
        rows = rows.saturating_add(batch.num_rows());
        within_limit(rows).map_err(ArrowError::IpcError)?;
        batches.push(declared_columns(&batch, schema)?);
    }
    stream.finish()?;
    let Some(first) = batches.first() else { return Ok(decoder.finish()) };
    let batch = concat_batches(first.schema_ref(), &batches)?;
    let as_declared = |field: &Arc<Field>| {
        !field.data_type().is_nested()
            && schema.field_with_name(field.name()).is_ok_and(|it| it == &**field && !holds_json(it))
    };
    if batch.schema_ref().fields().iter().all(as_declared) {
        return Ok(Decoded { batch, times: vec![received; rows], rejects: Vec::new(), notes: Notes::default() });
    }
    // Other types are checked row by row, by the same rules as JSON.
    let (writer, mut record, mut expanded) = (RowWriter::new(&batch), Vec::new(), 0);
    for row in 0..rows {
        record.clear();
        writer.write(row, &mut record);
        expanded += record.len();
        if expanded > MOST_EXPANDED_BYTES {
            return Err(ArrowError::IpcError("its rows come to more than 256 MiB".into()));
        }
        decoder.push(&record, row as u64 + 1, received, None);
    }
    Ok(decoder.finish())
}

/// Arrow's reader sets no limit on what a compressed batch expands to.
fn refuse_compression(mut stream: &[u8]) -> Result<(), ArrowError> {
    loop {
        let framed = stream.strip_prefix(&[0xff; 4]).unwrap_or(stream).split_first_chunk();
        let framed = framed.and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize));
        let Some((header @ [_, ..], rest)) = framed else { return Ok(()) };
        let message = root_as_message(header).map_err(|error| ArrowError::IpcError(error.to_string()))?;
        let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        if batch.is_some_and(|batch| batch.compression().is_some()) {
            return Err(ArrowError::IpcError("compressed batches are not accepted".into()));
        }
        stream = rest.get(message.bodyLength() as usize..).unwrap_or_default();
    }
}

/// Whether values of this type have a JSON form, and take room in the stream in proportion to their number.
fn is_supported(kind: &DataType) -> bool {
    match kind {
        DataType::Boolean | DataType::Utf8 | DataType::Int32 | DataType::Int64 => true,
        DataType::Float32 | DataType::Float64 => true,
        DataType::Dictionary(_, values) => matches!(**values, DataType::Utf8 | DataType::LargeUtf8),
        DataType::List(item) => is_supported(item.data_type()),
        DataType::Struct(fields) => !fields.is_empty() && fields.iter().all(|field| is_supported(field.data_type())),
        _ => false,
    }
}

/// Leaves out the columns that the event type lacks, and gives the rest the nearest type that EPL has.
fn declared_columns(batch: &RecordBatch, schema: &Schema) -> Result<RecordBatch, ArrowError> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for declared in schema.fields() {
        if let Some(column) = batch.column_by_name(declared.name()) {
            let column = widen(column)?;
            if !is_supported(column.data_type()) && *column.data_type() != DataType::Null {
                let (name, kind) = (declared.name(), column.data_type());
                return Err(ArrowError::SchemaError(format!("the column `{name}` has the unsupported type {kind}")));
            }
            fields.push(Field::clone(declared).with_data_type(column.data_type().clone()));
            columns.push(column);
        }
    }
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)
}

fn widen(column: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let cast = |to: &DataType| cast_with_options(column, to, &strict);
    match column.data_type() {
        DataType::Int8 | DataType::Int16 | DataType::UInt8 | DataType::UInt16 => cast(&DataType::Int32),
        DataType::UInt32 | DataType::UInt64 => cast(&DataType::Int64),
        DataType::LargeUtf8 | DataType::Utf8View => cast(&DataType::Utf8),
        DataType::Timestamp(_, zone) => cast_with_options(
            &cast(&DataType::Timestamp(TimeUnit::Millisecond, zone.clone()))?,
            &DataType::Int64,
            &strict,
        ),
        _ => Ok(column.clone()),
    }
}
