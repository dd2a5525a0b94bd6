//! JSON to Arrow and back.

mod column;
mod decode;
mod fault;
mod layout;
mod plain;
mod scalar;
mod write;

pub use decode::Decoder;
pub use write::RowWriter;

use arrow::datatypes::Field;

/// Whether a string field holds JSON text, as `map` and `object` fields do.
pub fn holds_json(field: &Field) -> bool {
    field.metadata().get("ARROW:extension:name").is_some_and(|name| name == "arrow.json")
}

#[cfg(test)]
mod tests;
