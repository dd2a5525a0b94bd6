//! Values as JSON, which is how maps and values of no fixed type travel in Arrow.

use serde_json::Value as Json;

use super::{Row, Shape, Value};

impl Value {
    pub fn from_json(json: &Json) -> Value {
        match json {
            Json::Null => Value::Null,
            Json::Bool(value) => Value::Bool(*value),
            Json::Number(number) => match number.as_i64() {
                Some(whole) => i32::try_from(whole).map_or(Value::Long(whole), Value::Int),
                None => number.as_f64().into(),
            },
            Json::String(text) => Value::text(text),
            Json::Array(items) => Value::list(items.iter().map(Value::from_json)),
            Json::Object(map) => {
                Row::new(&Shape::new("", map.keys().cloned().collect()), map.values().map(Value::from_json)).into()
            }
        }
    }

    pub fn to_json(&self) -> Json {
        match self {
            Value::Null | Value::Evidence(_) => Json::Null,
            Value::Bool(value) => (*value).into(),
            Value::Int(value) => (*value).into(),
            Value::Long(value) => (*value).into(),
            Value::Float(value) => value.to_string().parse::<f64>().ok().into(),
            Value::Double(value) => (*value).into(),
            Value::ShortText(_) | Value::LongText(_) => self.as_text().into(),
            Value::List(items) => items.iter().map(Value::to_json).collect(),
            Value::Event(row) => row.names().iter().cloned().zip(row.iter().map(Value::to_json)).collect(),
        }
    }
}
