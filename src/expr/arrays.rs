//! Between Arrow arrays and values.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float32Array, Float64Array, Int32Array, Int64Array, ListArray, RecordBatch,
    RecordBatchOptions, StringArray, StringBuilder, StructArray, new_null_array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, SchemaRef};

use super::{EventType, Field, Row, Shape, Type, Value};

/// An array whose type has been looked at once, so that reading a cell is cheap.
#[derive(Clone)]
pub(crate) enum Column {
    Absent,
    Bool(BooleanArray),
    Int(Int32Array),
    Long(Int64Array),
    Float(Float32Array),
    Double(Float64Array),
    Text(StringArray),
    Json(StringArray),
    List(ListArray, Box<Column>),
    Event(Option<NullBuffer>, Box<Columns>),
}

/// A batch of events of one type.
#[derive(Clone)]
pub(crate) struct Columns {
    pub shape: Arc<Shape>,
    pub columns: Vec<Column>,
    pub len: usize,
}

impl Column {
    pub fn new(array: &dyn Array, ty: &Type) -> Result<Column, String> {
        let column = match (ty, array.data_type()) {
            (_, DataType::Null) => Some(Column::Absent),
            (ty, _) if ty.is_json() => array.as_string_opt().cloned().map(Column::Json),
            (Type::Bool, _) => array.as_boolean_opt().cloned().map(Column::Bool),
            (Type::Byte | Type::Short | Type::Int, _) => array.as_primitive_opt().cloned().map(Column::Int),
            (Type::Long, _) => array.as_primitive_opt().cloned().map(Column::Long),
            (Type::Float, _) => array.as_primitive_opt().cloned().map(Column::Float),
            (Type::Double, _) => array.as_primitive_opt().cloned().map(Column::Double),
            (Type::Text, _) => array.as_string_opt().cloned().map(Column::Text),
            (Type::List(element), DataType::List(_)) => {
                let list = array.as_list::<i32>();
                Some(Column::List(list.clone(), Column::new(list.values(), element)?.into()))
            }
            (Type::Event(ty), DataType::Struct(_)) => {
                let columns = Columns::by_name(ty, array.len(), |name| array.as_struct().column_by_name(name))?;
                Some(Column::Event(array.nulls().cloned(), columns.into()))
            }
            _ => None,
        };
        column.ok_or_else(|| format!("is {}, but {ty} needs {}", array.data_type(), ty.arrow_field("").data_type()))
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Value {
        match self {
            Column::Int(array) if array.is_valid(row) => Value::Int(array.values()[row]),
            Column::Long(array) if array.is_valid(row) => Value::Long(array.values()[row]),
            Column::Double(array) if array.is_valid(row) => Value::Double(array.values()[row]),
            Column::Text(array) if array.is_valid(row) => {
                let offsets = &array.value_offsets()[row..row + 2];
                Value::text_within(array.value_data(), offsets[0] as usize, offsets[1] as usize)
            }
            _ => self.get_rarer(row),
        }
    }

    #[inline(never)]
    fn get_rarer(&self, row: usize) -> Value {
        match self {
            Column::Bool(array) if array.is_valid(row) => Value::Bool(array.value(row)),
            Column::Float(array) if array.is_valid(row) => Value::Float(array.value(row)),
            Column::Json(array) if array.is_valid(row) => {
                let text = array.value(row);
                serde_json::from_str(text).map_or_else(|_| Value::text(text), |json| Value::from_json(&json))
            }
            Column::List(list, items) if list.is_valid(row) => {
                let offsets = list.value_offsets();
                Value::List(Row::bare((offsets[row] as usize..offsets[row + 1] as usize).map(|at| items.get(at))))
            }
            Column::Event(nulls, fields) if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) => {
                fields.row(row).into()
            }
            _ => Value::Null,
        }
    }
}

impl Columns {
    pub fn new(ty: &EventType, batch: &RecordBatch) -> Result<Columns, String> {
        Columns::by_name(ty, batch.num_rows(), |name| batch.column_by_name(name))
    }

    fn by_name<'a>(ty: &EventType, len: usize, find: impl Fn(&str) -> Option<&'a ArrayRef>) -> Result<Columns, String> {
        let column = |(name, ty)| match find(name) {
            Some(array) => Column::new(array, ty).map_err(|cause| format!("column `{name}` {cause}")),
            None => Ok(Column::Absent),
        };
        Ok(Columns {
            shape: ty.shape.clone(),
            columns: ty.names().zip(&ty.types).map(column).collect::<Result<_, _>>()?,
            len,
        })
    }

    #[inline]
    pub fn column(&self, field: &Field) -> &Column {
        self.shape.position(field).and_then(|at| self.columns.get(at)).unwrap_or(&Column::Absent)
    }

    pub fn row(&self, row: usize) -> Row {
        Row::new(&self.shape, self.columns.iter().map(|column| column.get(row)))
    }
}

/// The array of a type's values. A value of another type becomes null.
pub(crate) fn array(ty: &Type, values: &[&Value]) -> ArrayRef {
    let present = |test: fn(&Value) -> bool| Some(values.iter().map(|value| test(value)).collect::<NullBuffer>());
    let each = values.iter();
    match ty {
        ty if ty.is_json() => {
            Arc::new(each.map(|value| (!value.is_null()).then(|| value.to_json().to_string())).collect::<StringArray>())
        }
        Type::Bool => Arc::new(each.map(|value| value.as_bool()).collect::<BooleanArray>()),
        Type::Byte | Type::Short | Type::Int => {
            Arc::new(each.map(|value| value.as_long().map(|value| value as i32)).collect::<Int32Array>())
        }
        Type::Long => Arc::new(each.map(|value| value.as_long()).collect::<Int64Array>()),
        Type::Float => {
            Arc::new(each.map(|value| value.as_double().map(|value| value as f32)).collect::<Float32Array>())
        }
        Type::Double => Arc::new(each.map(|value| value.as_double()).collect::<Float64Array>()),
        Type::List(element) => {
            let lists = each.map(|value| value.as_list().unwrap_or_default());
            let offsets = OffsetBuffer::from_lengths(lists.clone().map(<[Value]>::len));
            let items = array(element, &lists.flatten().collect::<Vec<_>>());
            let nulls = present(|value| value.as_list().is_some());
            Arc::new(ListArray::new(element.arrow_field("item").into(), offsets, items, nulls))
        }
        Type::Event(ty) => {
            let rows: Vec<_> = each.map(|value| value.as_row()).collect();
            Arc::new(StructArray::new(ty.arrow_fields(), fields(ty, &rows), present(|value| value.as_row().is_some())))
        }
        _ => {
            let mut texts = StringBuilder::with_capacity(values.len(), 0);
            each.for_each(|value| texts.append_option(value.as_text()));
            Arc::new(texts.finish())
        }
    }
}

fn fields(ty: &EventType, rows: &[Option<&Row>]) -> Vec<ArrayRef> {
    let column = |(index, field_type)| {
        let field = ty.shape.field(index);
        let cells = rows.iter().map(|row| row.and_then(|row| row.field(&field)).unwrap_or(&Value::Null));
        array(field_type, &cells.collect::<Vec<_>>())
    };
    ty.types.iter().enumerate().map(column).collect()
}

pub(crate) fn batch<'a>(ty: &EventType, schema: &SchemaRef, rows: impl Iterator<Item = &'a Row>) -> RecordBatch {
    let rows: Vec<_> = rows.map(Some).collect();
    assemble(schema, fields(ty, &rows), rows.len())
}

pub(crate) fn assemble(schema: &SchemaRef, columns: Vec<ArrayRef>, len: usize) -> RecordBatch {
    RecordBatch::try_new_with_options(schema.clone(), columns, &RecordBatchOptions::new().with_row_count(Some(len)))
        .expect("each column is built from the type that its field was")
}

pub(crate) fn nulls(ty: &Type, len: usize) -> ArrayRef {
    new_null_array(ty.arrow_field("").data_type(), len)
}
