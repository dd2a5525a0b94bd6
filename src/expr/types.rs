//! EPL's types, and their Arrow forms.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field as ArrowField, Fields, Schema, SchemaRef};

use super::{Field, Shape};

/// The numeric types are in widening order.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Type {
    /// The type of the literal `null`.
    Null,
    Bool,
    Byte,
    Short,
    Int,
    Long,
    Float,
    Double,
    Text,
    /// Known only when the value arrives.
    Any,
    Map,
    List(Arc<Type>),
    Event(Arc<EventType>),
}

#[derive(Clone, Debug)]
pub(crate) struct EventType {
    pub shape: Arc<Shape>,
    pub types: Vec<Type>,
    /// The fields named by `starttimestamp` and `endtimestamp`.
    pub start: Option<String>,
    pub end: Option<String>,
    pub ancestors: Vec<String>,
    /// Any name is a dynamic property, as in `create variant schema … as *`.
    pub open: bool,
}

impl PartialEq for EventType {
    fn eq(&self, other: &EventType) -> bool {
        self.shape.fields == other.shape.fields && self.types == other.types
    }
}

impl EventType {
    pub fn new(name: &str, fields: impl IntoIterator<Item = (String, Type)>) -> EventType {
        let (names, types) = fields.into_iter().unzip();
        EventType { shape: Shape::new(name, names), types, start: None, end: None, ancestors: Vec::new(), open: false }
    }

    pub fn name(&self) -> &str {
        &self.shape.name
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.shape.fields.iter().map(String::as_str)
    }

    pub fn fields(&self) -> impl Iterator<Item = (String, Type)> {
        self.shape.fields.iter().cloned().zip(self.types.iter().cloned())
    }

    pub fn field(&self, name: &str) -> Option<(Field, Type)> {
        self.shape.find(name).map(|index| (self.shape.field(index), self.types[index].clone()))
    }

    /// The same fields and time stamps under another name.
    pub fn renamed(&self, name: &str) -> EventType {
        EventType { start: self.start.clone(), end: self.end.clone(), ..EventType::new(name, self.fields()) }
    }

    pub fn is_a(&self, name: &str) -> bool {
        self.name() == name || self.ancestors.iter().any(|ancestor| ancestor == name)
    }

    pub fn arrow_fields(&self) -> Fields {
        self.names().zip(&self.types).map(|(name, ty)| ty.arrow_field(name)).collect()
    }

    pub fn schema(&self) -> SchemaRef {
        let metadata: HashMap<_, _> =
            self.start.iter().map(|name| ("espial.starttimestamp".into(), name.clone())).collect();
        Arc::new(Schema::new_with_metadata(self.arrow_fields(), metadata))
    }
}

impl Type {
    pub fn list(self) -> Type {
        Type::List(Arc::new(self))
    }

    pub fn element(&self) -> Option<&Type> {
        if let Type::List(element) = self { Some(element) } else { None }
    }

    pub fn event(&self) -> Option<&Arc<EventType>> {
        if let Type::Event(ty) = self { Some(ty) } else { None }
    }

    fn width(&self) -> Option<usize> {
        [Type::Byte, Type::Short, Type::Int, Type::Long, Type::Float, Type::Double].iter().position(|ty| ty == self)
    }

    pub fn is_numeric(&self) -> bool {
        self.width().is_some()
    }

    pub fn is_whole(&self) -> bool {
        matches!(self, Type::Byte | Type::Short | Type::Int | Type::Long)
    }

    /// How deep and how large its values' structure is, which derived types could otherwise double without end.
    pub fn extent(&self) -> (usize, usize) {
        let inner = match self {
            Type::List(element) => std::slice::from_ref(&**element),
            Type::Event(ty) => &ty.types[..],
            _ => &[],
        };
        inner.iter().map(Type::extent).fold((1, 1), |(depth, size), inner| (depth.max(inner.0 + 1), size + inner.1))
    }

    /// The type in which two values are compared or mixed, if there is one.
    pub fn common(&self, other: &Type) -> Option<Type> {
        Some(match (self, other) {
            (Type::Null, ty) | (ty, Type::Null) => ty.clone(),
            (a, b) if a == b => a.clone(),
            (Type::Any, _) | (_, Type::Any) => Type::Any,
            (Type::Float, other) | (other, Type::Float) if other.is_numeric() => Type::Double,
            (a, b) if a.is_numeric() && b.is_numeric() => if a.width() > b.width() { a } else { b }.clone(),
            (Type::List(a), Type::List(b)) => a.common(b)?.list(),
            (a, b) if a.accepts(b) => a.clone(),
            (a, b) if b.accepts(a) => b.clone(),
            _ => return None,
        })
    }

    /// Whether a value of the other type can be stored in this one, widened if need be.
    pub fn accepts(&self, other: &Type) -> bool {
        match (self, other) {
            (_, Type::Null) | (Type::Any, _) | (Type::Map, Type::Event(_)) | (Type::Event(_), Type::Map) => true,
            (Type::List(a), Type::List(b)) => a.accepts(b),
            (Type::Event(a), Type::Event(b)) => {
                let fits = |(name, ty): (String, Type)| a.field(&name).is_some_and(|(_, wanted)| wanted.accepts(&ty));
                a == b || a.open || b.is_a(a.name()) || (b.name().is_empty() && b.fields().all(fits))
            }
            (a, b) if a.is_numeric() && b.is_numeric() => a.width() >= b.width(),
            (a, b) => a == b,
        }
    }

    /// Whether its values are JSON text in Arrow, which has no type for them.
    pub fn is_json(&self) -> bool {
        match self {
            Type::Event(ty) => ty.open || ty.types.is_empty(),
            ty => matches!(ty, Type::Null | Type::Any | Type::Map),
        }
    }

    pub fn arrow_field(&self, name: &str) -> ArrowField {
        let data_type = match self {
            Type::Bool => DataType::Boolean,
            Type::Byte | Type::Short | Type::Int => DataType::Int32,
            Type::Long => DataType::Int64,
            Type::Float => DataType::Float32,
            Type::Double => DataType::Float64,
            Type::List(element) => DataType::List(element.arrow_field("item").into()),
            Type::Event(ty) if !self.is_json() => DataType::Struct(ty.arrow_fields()),
            _ => DataType::Utf8,
        };
        let extension = self.is_json().then(|| ("ARROW:extension:name".to_owned(), "arrow.json".to_owned()));
        ArrowField::new(name, data_type, true).with_metadata(extension.into_iter().collect::<HashMap<_, _>>())
    }
}

impl std::fmt::Display for Type {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Type::Null => "null",
            Type::Bool => "boolean",
            Type::Byte => "byte",
            Type::Short => "short",
            Type::Int => "int",
            Type::Long => "long",
            Type::Float => "float",
            Type::Double => "double",
            Type::Text => "string",
            Type::Any => "object",
            Type::Map => "map",
            Type::List(element) => return write!(f, "{element}[]"),
            Type::Event(ty) if ty.name().is_empty() => "row",
            Type::Event(ty) => ty.name(),
        })
    }
}
