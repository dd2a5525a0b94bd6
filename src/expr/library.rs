//! DataFusion's scalar functions, called by name on columns or on single values.

use std::sync::{Arc, LazyLock};

use arrow::array::ArrayRef;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion_common::config::ConfigOptions;
use datafusion_common::{DataFusionError, ScalarValue};
use datafusion_expr::type_coercion::functions::fields_with_udf;
use datafusion_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, Volatility};

use super::arrays::{Column, array};
use super::operators::MAX_MADE;
use super::{Expr, Type, Value};

/// These read the wall clock, or describe a query engine that is not here.
const WITHHELD: [&str; 5] = ["now", "current_date", "current_time", "version", "arrow_cast"];

static FUNCTIONS: LazyLock<Vec<Arc<ScalarUDF>>> = LazyLock::new(|| {
    let repeatable =
        |udf: &Arc<ScalarUDF>| udf.signature().volatility != Volatility::Volatile && !WITHHELD.contains(&udf.name());
    datafusion_functions::all_default_functions().into_iter().filter(repeatable).collect()
});

static CONFIG: LazyLock<Arc<ConfigOptions>> = LazyLock::new(Arc::default);

fn spellings(udf: &ScalarUDF) -> impl Iterator<Item = &str> {
    std::iter::once(udf.name()).chain(udf.aliases().iter().map(String::as_str))
}

pub(crate) fn names<'a>() -> impl Iterator<Item = &'a str> {
    FUNCTIONS.iter().flat_map(|udf| spellings(udf))
}

pub(crate) fn find(name: &str) -> Option<&'static ScalarUDF> {
    FUNCTIONS.iter().map(|udf| &**udf).find(|udf| spellings(udf).any(|known| known == name))
}

/// A function with the types of its arguments settled.
pub(crate) struct LibraryCall {
    udf: &'static ScalarUDF,
    pub parameters: Vec<Type>,
    pub result: Type,
    fields: Vec<FieldRef>,
    returns: FieldRef,
    /// Constant arguments stay scalars, which some functions require and others compile once.
    constants: Vec<Option<ScalarValue>>,
}

impl std::fmt::Debug for LibraryCall {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{:?}", self.udf.name(), self.parameters)
    }
}

/// EPL's times are epoch milliseconds.
const INSTANT: DataType = DataType::Timestamp(TimeUnit::Millisecond, None);

impl LibraryCall {
    pub fn new(udf: &'static ScalarUDF, args: &[(Expr, Type)]) -> Result<LibraryCall, String> {
        let parameters: Vec<Type> = args.iter().map(|(_, ty)| ty.clone()).collect();
        let fields = |long: DataType| -> Vec<FieldRef> {
            let data_type = |ty: &Type| match ty {
                Type::Null => DataType::Null,
                Type::Long => long.clone(),
                ty => ty.arrow_field("").data_type().clone(),
            };
            parameters.iter().map(|ty| Arc::new(Field::new("", data_type(ty), true))).collect()
        };
        let takes_instants = udf.name().starts_with("date_") || udf.name() == "to_char";
        let listed = parameters.iter().map(Type::to_string).collect::<Vec<_>>().join(", ");
        let unfit = |_| format!("`{}` does not take ({listed})", udf.name());
        let fields =
            fields_with_udf(&fields(if takes_instants { INSTANT } else { DataType::Int64 }), udf).map_err(unfit)?;
        let constant = |((expr, ty), field): (&(Expr, Type), &FieldRef)| {
            ScalarValue::try_from_array(&convert(&array(ty, &[expr.as_const()?]), field.data_type()).ok()?, 0).ok()
        };
        let constants: Vec<_> = args.iter().zip(&fields).map(constant).collect();
        let scalar_arguments = &constants.iter().map(Option::as_ref).collect::<Vec<_>>();
        let returns =
            udf.return_field_from_args(ReturnFieldArgs { arg_fields: &fields, scalar_arguments }).map_err(unfit)?;
        let result = epl_type(returns.data_type());
        let result = result
            .ok_or_else(|| format!("`{}` gives {}, which EPL has no type for", udf.name(), returns.data_type()))?;
        let call = LibraryCall { udf, parameters, result, fields, returns, constants };
        // A trial on nulls finds a function that only a query planner can run.
        let nulls: Vec<_> = call.parameters.iter().map(|ty| array(ty, &[&Value::Null])).collect();
        match call.invoke(&nulls, 1) {
            Err(DataFusionError::Internal(_) | DataFusionError::NotImplemented(_)) => {
                Err(format!("`{}` cannot be called with ({listed}) here", udf.name()))
            }
            _ => Ok(call),
        }
    }

    /// Fails if the function does for any row.
    pub fn on_arrays(&self, args: &[ArrayRef], len: usize) -> Option<ArrayRef> {
        self.invoke(args, len).ok()
    }

    pub fn on_values(&self, args: &[Value]) -> Value {
        let args: Vec<_> = args.iter().zip(&self.parameters).map(|(value, ty)| array(ty, &[value])).collect();
        let result = self.on_arrays(&args, 1).and_then(|result| Column::new(&result, &self.result).ok());
        result.map_or(Value::Null, |column| column.get(0))
    }

    fn invoke(&self, args: &[ArrayRef], len: usize) -> Result<ArrayRef, DataFusionError> {
        if ["repeat", "lpad", "rpad"].contains(&self.udf.name()) && !made_size_is_bounded(self.udf.name(), args) {
            return Err(DataFusionError::Execution("the text would be too long".into()));
        }
        let argument = |((array, field), constant): ((&ArrayRef, &FieldRef), &Option<ScalarValue>)| match constant {
            Some(scalar) => Ok(ColumnarValue::Scalar(scalar.clone())),
            None => convert(array, field.data_type()).map(ColumnarValue::Array),
        };
        let result = self.udf.invoke_with_args(ScalarFunctionArgs {
            args: args.iter().zip(&self.fields).zip(&self.constants).map(argument).collect::<Result<_, _>>()?,
            arg_fields: self.fields.clone(),
            number_rows: len,
            return_field: self.returns.clone(),
            config_options: CONFIG.clone(),
        })?;
        let mut result = result.into_array(len)?;
        if matches!(result.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64) {
            result = convert(&result, &INSTANT)?;
        }
        convert(&result, self.result.arrow_field("").data_type())
    }
}

/// Whether the texts that `repeat` or a padding function would make from these arguments are small enough.
fn made_size_is_bounded(name: &str, args: &[ArrayRef]) -> bool {
    let column =
        |at: usize, ty: Type| Column::new(&convert(args.get(at)?, ty.arrow_field("").data_type()).ok()?, &ty).ok();
    let (Some(texts), Some(counts)) = (column(0, Type::Text), column(1, Type::Long)) else { return false };
    let size = |row| {
        let unit = if name == "repeat" { texts.get(row).as_bytes().map_or(0, <[u8]>::len) } else { 1 };
        unit.saturating_mul(counts.get(row).as_index().unwrap_or(0))
    };
    (0..args[0].len()).map(size).fold(0, usize::saturating_add) <= MAX_MADE
}

fn convert(array: &ArrayRef, to: &DataType) -> Result<ArrayRef, DataFusionError> {
    if *to == DataType::Null {
        return Ok(arrow::array::new_null_array(to, array.len()));
    }
    Ok(cast_with_options(array, to, &CastOptions::default())?)
}

fn epl_type(data_type: &DataType) -> Option<Type> {
    use DataType as D;
    Some(match data_type {
        D::Boolean => Type::Bool,
        D::Int8 | D::Int16 | D::Int32 | D::UInt8 | D::UInt16 => Type::Int,
        D::Int64 | D::UInt32 | D::UInt64 | D::Timestamp(..) | D::Date32 | D::Date64 => Type::Long,
        D::Float32 => Type::Float,
        D::Float64 | D::Decimal128(..) => Type::Double,
        D::Utf8 | D::LargeUtf8 | D::Utf8View | D::Binary | D::Null => Type::Text,
        D::List(item) => epl_type(item.data_type())?.list(),
        _ => return None,
    })
}
