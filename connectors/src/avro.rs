//! Avro in Confluent's framing: a zero byte, a schema's id in four bytes, and a value written with that schema.

mod registry;
mod writer;

pub use registry::Registry;

/// Why a record was not read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    /// It never will be.
    Record(String),
    /// It can be, once the registry answers.
    Registry(String),
}

impl Registry {
    /// Appends the record's value as JSON.
    pub(crate) fn to_json(&self, record: &[u8], out: &mut Vec<u8>) -> Result<(), Fault> {
        let Some(([0, id @ ..], value)) = record.split_first_chunk::<5>() else {
            return Err(Fault::Record("it is not Avro in Confluent's framing: a zero byte and a schema's id".into()));
        };
        let id = u32::from_be_bytes(*id);
        self.schema(id)?.to_json(value, out).map_err(|cause| Fault::Record(format!("Avro of schema {id}: {cause}")))
    }
}
