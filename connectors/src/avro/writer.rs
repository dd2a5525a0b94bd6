//! Turns Avro values into JSON, by the schema that they were written with. The JSON then meets the event type like any.

use std::collections::HashMap;

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::schema::{Name, ResolvedSchema};
use apache_avro::types::Value;
use apache_avro::{BigDecimal, Schema};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

/// A few bytes can claim an array of any length.
const MOST_DECODED_BYTES: usize = 64 << 20;
const MOST_JSON_BYTES: usize = 16 << 20;
/// Printing a number takes time in the square of its length.
const LONGEST_DECIMAL_BITS: u64 = 512;

pub(super) struct WriterSchema {
    root: Schema,
    /// Those that it refers to, each after its own references.
    others: Vec<Schema>,
    names: HashMap<Name, Schema>,
}

fn write(value: &(impl Serialize + ?Sized), out: &mut Vec<u8>) {
    serde_json::to_writer(out, value).expect("a scalar can be written to memory");
}

fn write_decimal(decimal: &BigDecimal, out: &mut Vec<u8>) -> Result<(), String> {
    if decimal.as_bigint_and_scale().0.bits() > LONGEST_DECIMAL_BITS {
        return Err(format!("a decimal has more than {LONGEST_DECIMAL_BITS} bits"));
    }
    let (digits, scale) = decimal.as_bigint_and_scale();
    let text =
        if (0..100).contains(&scale) { decimal.to_plain_string() } else { format!("{digits}e{}", -i128::from(scale)) };
    out.extend_from_slice(text.as_bytes());
    Ok(())
}

impl WriterSchema {
    /// The last text is the schema itself.
    pub fn parse(texts: &[String]) -> Result<WriterSchema, String> {
        apache_avro::util::max_allocation_bytes(MOST_DECODED_BYTES);
        let (root, others) = texts.split_last().ok_or("there is no schema")?;
        let (root, others) = Schema::parse_str_with_list(root, others).map_err(|error| error.to_string())?;
        let mut schema = WriterSchema { root, others, names: HashMap::new() };
        schema.names = schema.resolved()?.get_names().iter().map(|(name, it)| (name.clone(), (*it).clone())).collect();
        Ok(schema)
    }

    fn resolved(&self) -> Result<ResolvedSchema<'_>, String> {
        ResolvedSchema::new_with_schemata(self.others.iter().chain([&self.root]).collect()).map_err(|e| e.to_string())
    }

    pub fn to_json(&self, mut bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
        let reader = GenericDatumReader::builder(&self.root).resolved_writer_schemata(self.resolved()?).build();
        let value = reader.and_then(|reader| reader.read_value(&mut bytes)).map_err(|error| error.to_string())?;
        if !bytes.is_empty() {
            return Err(format!("{} bytes are left after the value", bytes.len()));
        }
        self.write(&value, &self.root, out)
    }

    fn write(&self, value: &Value, schema: &Schema, out: &mut Vec<u8>) -> Result<(), String> {
        if out.len() > MOST_JSON_BYTES {
            return Err(format!("the value comes to more than {} MiB", MOST_JSON_BYTES >> 20));
        }
        let misfit = || "the value does not fit its schema".to_owned();
        match (value, schema) {
            (_, Schema::Ref { name }) => self.write(value, self.names.get(name).ok_or_else(misfit)?, out)?,
            (Value::Union(index, value), Schema::Union(union)) => {
                self.write(value, union.variants().get(*index as usize).ok_or_else(misfit)?, out)?;
            }
            (Value::Record(members), Schema::Record(record)) => {
                let members = members.iter().zip(&record.fields);
                self.write_all(*b"{}", members.map(|((name, value), field)| (Some(name), value, &field.schema)), out)?;
            }
            (Value::Map(members), Schema::Map(map)) => {
                let mut members = Vec::from_iter(members.iter().map(|(name, value)| (Some(name), value, &*map.types)));
                members.sort_by_key(|(name, ..)| *name);
                self.write_all(*b"{}", members.into_iter(), out)?;
            }
            (Value::Array(items), Schema::Array(array)) => {
                self.write_all(*b"[]", items.iter().map(|item| (None, item, &*array.items)), out)?;
            }
            (Value::Decimal(digits), Schema::Decimal(decimal)) => {
                write_decimal(&BigDecimal::new(digits.clone().into(), decimal.scale as i64), out)?;
            }
            (Value::BigDecimal(decimal), _) => write_decimal(decimal, out)?,
            (Value::Null, _) => write(&(), out),
            (Value::Boolean(flag), _) => write(flag, out),
            (Value::Int(n) | Value::Date(n) | Value::TimeMillis(n), _) => write(n, out),
            (Value::Long(n) | Value::TimestampMillis(n) | Value::LocalTimestampMillis(n), _) => write(n, out),
            (Value::TimeMicros(n) | Value::TimestampMicros(n) | Value::LocalTimestampMicros(n), _) => {
                write(&n.div_euclid(1000), out);
            }
            (Value::TimestampNanos(n) | Value::LocalTimestampNanos(n), _) => write(&n.div_euclid(1_000_000), out),
            (Value::Float(number), _) => write(number, out),
            (Value::Double(number), _) => write(number, out),
            (Value::String(text) | Value::Enum(_, text), _) => write(text, out),
            (Value::Uuid(uuid), _) => write(&uuid.to_string(), out),
            (Value::Bytes(bytes) | Value::Fixed(_, bytes), _) => write(&BASE64_STANDARD.encode(bytes), out),
            (Value::Duration(it), _) => {
                let [months, days, millis]: [u32; 3] = [it.months().into(), it.days().into(), it.millis().into()];
                write(&serde_json::json!({"months": months, "days": days, "millis": millis}), out);
            }
            (Value::Union(..) | Value::Record(_) | Value::Map(_) | Value::Array(_) | Value::Decimal(_), _) => {
                return Err(misfit());
            }
        }
        Ok(())
    }

    fn write_all<'v>(
        &self,
        [open, close]: [u8; 2],
        members: impl Iterator<Item = (Option<&'v String>, &'v Value, &'v Schema)>,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        out.push(open);
        for (index, (name, value, schema)) in members.enumerate() {
            out.extend((index > 0).then_some(b','));
            if let Some(name) = name {
                write(name, out);
                out.push(b':');
            }
            self.write(value, schema, out)?;
        }
        out.push(close);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TREE: &str = r#"{"type": "record", "name": "n.Tree", "fields": [
        {"name": "nulls", "type": {"type": "array", "items": "null"}},
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
        {"name": "kids", "type": {"type": "map", "values": ["null", "Tree"]}}]}"#;

    fn json(schema: &str, bytes: &[u8]) -> Result<String, String> {
        let mut out = Vec::new();
        WriterSchema::parse(&[schema.to_owned()])?.to_json(bytes, &mut out).map(|()| String::from_utf8(out).unwrap())
    }

    #[test]
    fn a_value_must_be_whole_and_of_a_bounded_size() {
        let tree = [0, 2, 0xfb, 2, 2, b'k', 2, 2, 0, 2, 100, 0, 0];
        let expected = r#"{"nulls":[],"price":-0.05,"kids":{"k":{"nulls":[null],"price":1.00,"kids":{}}}}"#;
        assert_eq!(json(TREE, &tree).unwrap(), expected);
        for length in 0..tree.len() {
            assert!(json(TREE, &tree[..length]).is_err(), "{length} bytes");
        }
        assert_eq!(json(r#""int""#, &[2, 0]), Err("1 bytes are left after the value".into()));
        let billions_of_nulls = [0xfe, 0xff, 0xff, 0xff, 0x0f, 0, 2, 0, 0];
        let deep = [0, 2, 0, 2, 0, 2].repeat(100_000);
        assert!(json(TREE, &billions_of_nulls).is_err() && json(TREE, &deep).is_err());
    }

    #[test]
    fn a_cut_value_is_never_read_as_null() {
        for schema in [r#"["null", "int"]"#, r#""string""#, r#""boolean""#] {
            assert!(json(schema, &[]).is_err(), "{schema}");
        }
        assert!(json(r#""string""#, &[8, b'a']).is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_bytes_give_json_or_an_error(bytes in prop::collection::vec(prop_oneof![4 => 0..5u8, 1 => any::<u8>()], 0..16)) {
            if let Ok(text) = json(TREE, &bytes) {
                prop_assert!(serde_json::from_str::<serde_json::Value>(&text).unwrap()["nulls"].is_array());
            }
        }
    }
}
