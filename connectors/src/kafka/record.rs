//! Makes an event's text from a record: its value, and the parts of its envelope that were asked for.

use std::panic::{AssertUnwindSafe, catch_unwind};

use base64::prelude::{BASE64_STANDARD, Engine};
use rdkafka::Message;
use rdkafka::message::Headers;
use serde_json::{Map, Value};

use crate::avro::{Fault, Registry};

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Key(Encoding),
    Headers,
    Topic,
    Partition,
    Offset,
    Timestamp,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Text,
    Json,
    Avro,
}

pub struct Unpacking {
    pub value: Encoding,
    /// Needed for Avro.
    pub registry: Option<Registry>,
    /// The fields to fill from the envelope.
    pub fields: Vec<(String, Part)>,
}

/// Base64 keeps apart keys that are not text, which replacement characters would not.
fn text(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| BASE64_STANDARD.encode(bytes).into(), Value::from)
}

impl Unpacking {
    pub(super) fn unpack<'a>(&self, record: &'a impl Message, buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Fault> {
        let payload = record.payload().ok_or_else(|| Fault::Record("the record has no value".into()))?;
        buffer.clear();
        match self.value {
            Encoding::Avro => self.avro(payload, buffer)?,
            _ if self.fields.is_empty() => return Ok(payload),
            _ => buffer.extend_from_slice(payload),
        }
        // What is not an object is left for the decoder to describe.
        if !self.fields.is_empty()
            && let Some(members) = buffer.trim_ascii_end().strip_suffix(b"}").map(<[u8]>::trim_ascii_end)
        {
            let mut needs_comma = !members.ends_with(b"{");
            buffer.truncate(members.len());
            // They come last, so that they win over the value's own fields of the same names.
            for (name, part) in &self.fields {
                let comma = if std::mem::replace(&mut needs_comma, true) { "," } else { "" };
                buffer.extend(format!("{comma}{}:{}", Value::from(name.as_str()), self.part(record, *part)?).bytes());
            }
            buffer.push(b'}');
        }
        Ok(buffer)
    }

    fn avro(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
        self.registry.as_ref().ok_or_else(|| Fault::Registry("Avro needs a registry".into()))?.to_json(bytes, out)
    }

    fn part(&self, record: &impl Message, part: Part) -> Result<Value, Fault> {
        Ok(match part {
            Part::Key(encoding) => match record.key().map(|key| self.key(key, encoding)).transpose() {
                Err(Fault::Record(cause)) => return Err(Fault::Record(format!("the key: {cause}"))),
                key => key?.into(),
            },
            Part::Headers => headers(record)?.into(),
            Part::Topic => record.topic().into(),
            Part::Partition => record.partition().into(),
            Part::Offset => record.offset().into(),
            Part::Timestamp => record.timestamp().to_millis().into(),
        })
    }

    fn key(&self, key: &[u8], encoding: Encoding) -> Result<Value, Fault> {
        let mut json = Vec::new();
        match encoding {
            Encoding::Text => return Ok(text(key)),
            Encoding::Json => json.extend_from_slice(key),
            Encoding::Avro => self.avro(key, &mut json)?,
        }
        serde_json::from_slice(&json).map_err(|error| Fault::Record(format!("invalid JSON: {error}")))
    }
}

fn headers(record: &impl Message) -> Result<Map<String, Value>, Fault> {
    let headers = record.headers().into_iter().flat_map(|headers| headers.iter());
    let read = || headers.map(|header| (header.key.to_owned(), header.value.map(text).into())).collect();
    // The client panics on such a name, and has no other way to read headers.
    catch_unwind(AssertUnwindSafe(read)).map_err(|_| Fault::Record("a header's name is not UTF-8".into()))
}
