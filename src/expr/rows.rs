//! Evaluates an expression for one event, or one combination of events.

use arrow::array::Array;
use smallvec::SmallVec;

use super::arrays::{Column, Columns};
use super::operators::{arithmetic, cast, compare};
use super::{Expr, Field, Look, Previous, Row, Tuple, Value};

/// The engine's state, as far as expressions can read it.
pub(crate) trait World {
    fn now(&self) -> i64 {
        0
    }
    /// The arriving event as a row.
    fn whole(&self, event: Input<'_>) -> Value {
        event.to_row().into()
    }
    fn variable(&self, _id: usize) -> Value {
        Value::Null
    }
    fn context(&self, _property: usize) -> Value {
        Value::Null
    }
    fn subquery(&self, _id: usize, _sought: Option<Value>, _outer: &Env<'_>) -> Value {
        Value::Null
    }
    fn table(&self, _id: usize, _look: Look, _key: &[Value]) -> Value {
        Value::Null
    }
    fn graph(&self, _question: &super::graph::Question, _args: &[Value]) -> Value {
        Value::Null
    }
    /// The value of [`Expr::Evidence`].
    fn evidence(&self, _env: &Env<'_>) -> Value {
        Value::Null
    }
    /// If the statement is traced, the row gains the evidence in `sources`.
    fn traced(&self, row: Value, _sources: &[Value]) -> Value {
        row
    }

    /// The row, the list of rows or the count that a `prev` function means.
    fn previous(&self, _kind: Previous, _stream: usize, _current: &Row, _offset: usize, _env: &Env<'_>) -> Value {
        Value::Null
    }
}

/// The world of an expression that reads no state.
pub(crate) struct Nowhere;

impl World for Nowhere {}

pub(crate) trait Aggregates {
    fn value(&self, slot: usize, env: &Env<'_>) -> Value;
}

/// The arriving event.
#[derive(Clone, Copy)]
pub(crate) enum Input<'a> {
    None,
    Row(&'a Row),
    Cell(&'a Columns, usize),
}

impl Input<'_> {
    #[inline(never)]
    pub fn get(&self, field: &Field) -> Value {
        match *self {
            Input::Cell(batch, row) => batch.column(field).get(row),
            Input::Row(row) => row.field(field).cloned().unwrap_or_default(),
            Input::None => Value::Null,
        }
    }

    pub fn to_row(self) -> Option<Row> {
        match self {
            Input::Cell(batch, row) => Some(batch.row(row)),
            Input::Row(row) => Some(row.clone()),
            Input::None => None,
        }
    }
}

pub(crate) struct Local<'a> {
    id: usize,
    value: &'a Value,
    next: Option<&'a Local<'a>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Env<'a> {
    pub world: &'a dyn World,
    pub input: Input<'a>,
    pub streams: &'a [Value],
    pub outer: Option<&'a Env<'a>>,
    pub locals: Option<&'a Local<'a>>,
    pub aggregates: Option<&'a dyn Aggregates>,
    /// False while a row of the remove stream is made.
    pub inserting: bool,
}

impl<'a> Env<'a> {
    #[inline]
    pub fn new(world: &'a dyn World) -> Env<'a> {
        Env { world, input: Input::None, streams: &[], outer: None, locals: None, aggregates: None, inserting: true }
    }

    #[inline]
    pub fn on(self, streams: &'a [Value]) -> Env<'a> {
        Env { streams, ..self }
    }

    #[inline]
    pub fn reading(self, input: Input<'a>) -> Env<'a> {
        Env { input, ..self }
    }

    /// Evaluates with consecutive locals, from `first`, bound to `values`.
    pub fn binding(&self, first: usize, values: &[&Value], expr: &Expr) -> Value {
        let Some((value, rest)) = values.split_first() else { return expr.eval(self) };
        let local = Local { id: first, value, next: self.locals };
        Env { locals: Some(&local), ..*self }.binding(first + 1, rest, expr)
    }

    #[inline]
    pub fn tuple(&self, exprs: &[Expr]) -> Tuple {
        match exprs {
            [a] => Tuple::from_buf_and_len([a.eval(self), Value::Null], 1),
            [a, b] => Tuple::from_buf([a.eval(self), b.eval(self)]),
            _ => exprs.iter().map(|expr| expr.eval(self)).collect(),
        }
    }

    /// Whether a condition that may be absent holds.
    #[inline]
    pub fn passes(&self, condition: &Option<Expr>) -> bool {
        condition.as_ref().is_none_or(|condition| condition.holds(self))
    }
}

impl Expr {
    #[inline]
    pub fn eval(&self, env: &Env<'_>) -> Value {
        self.peek(env).map_or_else(|| self.produce(env), Value::clone)
    }

    /// The value of what [`Expr::peek`] does not find. The commonest leaves skip the general evaluator.
    #[inline(always)]
    fn produce(&self, env: &Env<'_>) -> Value {
        match (self, env.aggregates) {
            (Expr::Input(field), _) => env.input.get(field),
            (Expr::Aggregate(slot), Some(aggregates)) => aggregates.value(*slot, env),
            _ => self.compute(env),
        }
    }

    /// The value, if it is already stored somewhere.
    #[inline]
    fn peek<'a>(&'a self, env: &Env<'a>) -> Option<&'a Value> {
        match self {
            Expr::Const(value) => Some(value),
            Expr::Slot(stream, slot) => env.streams.get(*stream)?.as_row()?.get(*slot),
            Expr::Stream(stream) => env.streams.get(*stream),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn with_value<T>(&self, env: &Env<'_>, read: impl FnOnce(&Value) -> T) -> T {
        match self.peek(env) {
            Some(value) => read(value),
            None => read(&self.produce(env)),
        }
    }

    /// Reads a text where it is, which for the arriving event is in its batch.
    pub fn with_text<T>(&self, env: &Env<'_>, read: impl FnOnce(&str) -> T) -> Option<T> {
        if let (Expr::Input(field), Input::Cell(batch, row)) = (self, env.input)
            && let Column::Text(texts) = batch.column(field)
        {
            return texts.is_valid(row).then(|| read(texts.value(row)));
        }
        self.with_value(env, |value| value.as_text().map(read))
    }

    #[inline]
    pub fn holds(&self, env: &Env<'_>) -> bool {
        match self {
            Expr::And(parts) => parts.iter().all(|part| part.is_true(env)),
            _ => self.is_true(env),
        }
    }

    fn is_true(&self, env: &Env<'_>) -> bool {
        let truth = match self {
            Expr::Compare(op, pair) => {
                pair[0].with_value(env, |left| pair[1].with_value(env, |right| compare(*op, left, right)))
            }
            _ => self.truth(env),
        };
        truth == Some(true)
    }

    /// The value of a condition, in three-valued logic.
    #[inline(never)]
    fn truth(&self, env: &Env<'_>) -> Option<bool> {
        let settled_by = |parts: &[Expr], settling: bool| {
            let mut result = Some(!settling);
            for part in parts {
                match part.truth(env) {
                    Some(value) if value == settling => return Some(settling),
                    Some(_) => {}
                    None => result = None,
                }
            }
            result
        };
        match self {
            Expr::Compare(op, pair) => {
                pair[0].with_value(env, |left| pair[1].with_value(env, |right| compare(*op, left, right)))
            }
            Expr::And(parts) => settled_by(parts, false),
            Expr::Or(parts) => settled_by(parts, true),
            Expr::Not(inner) => inner.truth(env).map(|value| !value),
            Expr::Match(text, regex) => text.with_text(env, |text| regex.is_match(text))?,
            _ => self.with_value(env, Value::as_bool),
        }
    }

    fn compute(&self, env: &Env<'_>) -> Value {
        match self {
            Expr::Arithmetic(op, pair) => {
                pair[0].with_value(env, |left| pair[1].with_value(env, |right| arithmetic(*op, left, right)))
            }
            Expr::Cast(inner, ty) => inner.with_value(env, |value| cast(value, ty)),
            Expr::Compare(..) | Expr::And(_) | Expr::Or(_) | Expr::Not(_) | Expr::Match(..) => self.truth(env).into(),
            Expr::Element(inner, at) => inner.with_value(env, |value| match value {
                Value::Event(row) | Value::List(row) => row.get(*at).cloned().unwrap_or_default(),
                _ => Value::Null,
            }),
            Expr::Member(inner, field) => {
                let member =
                    |value: &Value| value.as_row().and_then(|row| row.field(field)).cloned().unwrap_or_default();
                match **inner {
                    Expr::Stream(stream) => env.streams.get(stream).map_or(Value::Null, member),
                    _ => inner.with_value(env, member),
                }
            }
            _ => self.compute_rarer(env),
        }
    }

    #[inline(never)]
    fn compute_rarer(&self, env: &Env<'_>) -> Value {
        let values = |args: &[Expr]| args.iter().map(|arg| arg.eval(env)).collect::<SmallVec<[Value; 4]>>();
        match self {
            Expr::WholeInput => env.world.whole(env.input),

            Expr::Local(id) => {
                let mut locals = std::iter::successors(env.locals, |local| local.next);
                locals.find(|local| local.id == *id).map_or(Value::Null, |local| local.value.clone())
            }
            Expr::Outer(inner) => {
                env.outer.map_or(Value::Null, |outer| inner.eval(&Env { locals: env.locals, ..*outer }))
            }
            Expr::Variable(id) => env.world.variable(*id),
            Expr::Context(property) => env.world.context(*property),
            Expr::Now => env.world.now().into(),
            Expr::Inserting => env.inserting.into(),
            Expr::Subquery(id, sought) => env.world.subquery(*id, sought.as_ref().map(|value| value.eval(env)), env),
            Expr::Graph(question, args) => env.world.graph(question, &values(args)),
            Expr::Table(id, look, key) => env.world.table(*id, *look, &values(key)),
            Expr::Previous { kind, stream, offset, value } => previous(*kind, *stream, offset, value, env).into(),
            Expr::Case(parts) => {
                let chosen = parts.chunks(2).find(|arm| arm.len() == 1 || arm[0].holds(env));
                chosen.and_then(<[Expr]>::last).map_or(Value::Null, |result| result.eval(env))
            }
            Expr::Coalesce(parts) => parts.iter().map(|part| part.eval(env)).find(|value| !value.is_null()).into(),
            Expr::New(Some(shape), parts) => Row::new(shape, parts.iter().map(|part| part.eval(env))).into(),
            Expr::New(None, parts) => Value::List(Row::bare(parts.iter().map(|part| part.eval(env)))),
            Expr::Call(function, args) => function.call(&values(args)),
            Expr::Library(call, args) => call.on_values(&values(args)),
            Expr::Enumerate(method) => method.eval(env).into(),
            Expr::Evidence => env.world.evidence(env),
            Expr::Traced(parts) => env.world.traced(parts[0].eval(env), &values(&parts[1..])),
            Expr::Const(value) => value.clone(),
            // A stream that has no event, or an aggregate where there are none.
            _ => Value::Null,
        }
    }
}

fn previous(kind: Previous, stream: usize, offset: &Expr, value: &Expr, env: &Env<'_>) -> Option<Value> {
    let current = env.streams.get(stream)?.as_row().filter(|_| env.inserting)?;
    let found = env.world.previous(kind, stream, current, offset.eval(env).as_index()?, env);
    let mut streams = Tuple::from(env.streams);
    let mut read = |row: &Value| {
        streams[stream] = row.clone();
        value.eval(&env.on(&streams))
    };
    Some(match &found {
        Value::Event(_) => read(&found),
        Value::List(rows) => Value::list(rows.iter().map(read)),
        _ => found,
    })
}
