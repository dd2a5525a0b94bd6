//! A typed expression: names are resolved, and every coercion is written out.

use std::sync::Arc;

use super::enumeration::Enumeration;
use super::library::LibraryCall;
use super::regex::Regex;
use super::{Field, Shape, Type, Value};
use crate::epl::ast::{Arithmetic, Comparison};

/// Its `Debug` form is complete: two expressions that print alike are the same.
#[derive(Clone, Debug)]
pub(crate) enum Expr {
    Const(Value),
    /// A field of the arriving event, which may still be in its batch.
    Input(Field),
    WholeInput,
    /// What a stream or a pattern's tag holds now.
    Stream(usize),
    /// A position in the row that a stream holds.
    Slot(usize, usize),
    /// A position in a row or a list.
    Element(Box<Expr>, usize),
    Member(Box<Expr>, Field),
    Local(usize),
    /// Evaluated among the streams of the statement around a subquery.
    Outer(Box<Expr>),
    Variable(usize),
    /// A property of the context partition.
    Context(usize),
    Now,
    Inserting,
    Aggregate(usize),
    /// A subquery, with the value that `in` looks for.
    Subquery(usize, Option<Box<Expr>>),
    Table(usize, Look, Vec<Expr>),
    Graph(Arc<super::graph::Question>, Vec<Expr>),
    Previous {
        kind: Previous,
        stream: usize,
        offset: Box<Expr>,
        value: Box<Expr>,
    },
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Compare(Comparison, Box<[Expr; 2]>),
    Arithmetic(Arithmetic, Box<[Expr; 2]>),
    Cast(Box<Expr>, Type),
    /// Whether a text matches. It is a node of its own so that a long line is not copied out of its batch.
    Match(Box<Expr>, Arc<Regex>),
    /// Conditions and results in turn, and then the result if none holds.
    Case(Vec<Expr>),
    Coalesce(Vec<Expr>),
    New(Option<Arc<Shape>>, Vec<Expr>),
    Call(Function, Vec<Expr>),
    Library(Arc<LibraryCall>, Vec<Expr>),
    Enumerate(Box<Enumeration>),
    /// The evidence of the arriving event, or with none of what the streams hold.
    Evidence,
    /// A row, and then the evidence to add to it.
    Traced(Vec<Expr>),
}

/// What is read from a table.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Look {
    Row,
    Column(usize),
    Keys,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Previous {
    FromNewest,
    FromOldest,
    Window,
    Count,
}

type Body = dyn Fn(&[Value]) -> Option<Value> + Send + Sync;

/// A function of its arguments alone. Where Java would throw, it gives null.
#[derive(Clone)]
pub(crate) struct Function {
    name: Arc<str>,
    body: Arc<Body>,
}

impl std::fmt::Debug for Function {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

impl Function {
    /// The name must tell it from every other function, so it includes whatever the body captures.
    pub fn new(name: &str, body: impl Fn(&[Value]) -> Option<Value> + Send + Sync + 'static) -> Function {
        Function { name: name.into(), body: Arc::new(body) }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn call(&self, args: &[Value]) -> Value {
        (self.body)(args).unwrap_or_default()
    }

    pub fn of(self, args: Vec<Expr>) -> Expr {
        Expr::Call(self, args).folded()
    }
}

/// What an expression's value depends on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Reads {
    pub input: bool,
    /// One bit for each stream.
    pub streams: u128,
    /// The statement around a subquery, or a lambda around it.
    pub outer: bool,
    pub context: bool,
    /// Anything that can change between two evaluations: variables, the clock, subqueries, tables, aggregates.
    pub state: bool,
    pub subquery: bool,
}

impl Reads {
    pub const MAX_STREAMS: usize = 120;

    pub fn nothing(self) -> bool {
        self == Reads::default()
    }

    pub fn only_input(self) -> bool {
        Reads { input: false, ..self }.nothing()
    }

    pub fn only_context(self) -> bool {
        self == Reads { context: true, ..Reads::default() }
    }

    pub fn only_stream(self, stream: usize) -> bool {
        self == Reads { streams: 1 << stream, ..Reads::default() }
    }
}

impl Expr {
    pub const NULL: Expr = Expr::Const(Value::Null);

    pub fn constant(value: impl Into<Value>) -> Expr {
        Expr::Const(value.into())
    }

    pub fn as_const(&self) -> Option<&Value> {
        if let Expr::Const(value) = self { Some(value) } else { None }
    }

    pub fn compare(op: Comparison, left: Expr, right: Expr) -> Expr {
        Expr::Compare(op, [left, right].into()).folded()
    }

    pub fn all(mut parts: Vec<Expr>) -> Option<Expr> {
        if parts.len() > 1 { Some(Expr::And(parts)) } else { parts.pop() }
    }

    /// The parts of a condition that must all hold.
    pub fn into_conjuncts(self) -> Vec<Expr> {
        match self {
            Expr::And(parts) => parts.into_iter().flat_map(Expr::into_conjuncts).collect(),
            part => vec![part],
        }
    }

    pub fn signature(&self) -> String {
        format!("{self:?}")
    }

    /// A constant in place of an operator whose operands are constants.
    pub fn folded(self) -> Expr {
        let constant = self.children().iter().all(|child| child.as_const().is_some()) && self.reads().nothing();
        if constant { Expr::Const(self.eval(&super::Env::new(&super::Nowhere))) } else { self }
    }

    pub fn children(&self) -> Vec<&Expr> {
        use Expr as E;
        match self {
            E::Element(inner, _) | E::Member(inner, _) | E::Outer(inner) | E::Not(inner) => vec![inner],
            E::Cast(inner, _) | E::Match(inner, _) | E::Subquery(_, Some(inner)) => vec![inner],
            E::Previous { offset, value, .. } => vec![offset, value],
            E::Compare(_, pair) | E::Arithmetic(_, pair) => pair.iter().collect(),
            E::And(parts) | E::Or(parts) | E::Case(parts) | E::Coalesce(parts) | E::Traced(parts) => {
                parts.iter().collect()
            }
            E::New(_, parts)
            | E::Call(_, parts)
            | E::Library(_, parts)
            | E::Table(_, _, parts)
            | E::Graph(_, parts) => parts.iter().collect(),
            E::Enumerate(method) => method.parts().collect(),
            _ => Vec::new(),
        }
    }

    pub fn visit(&self, visitor: &mut dyn FnMut(&Expr)) {
        visitor(self);
        self.children().into_iter().for_each(|child| child.visit(visitor));
    }

    pub fn reads_variable(&self, id: usize) -> bool {
        matches!(self, Expr::Variable(own) if *own == id)
            || self.children().iter().any(|child| child.reads_variable(id))
    }

    /// Whether its value may depend on a table or a named window.
    pub fn may_read_stores(&self) -> bool {
        matches!(self, Expr::Table(..) | Expr::Graph(..) | Expr::Subquery(..))
            || self.children().into_iter().any(Expr::may_read_stores)
    }

    pub fn reads(&self) -> Reads {
        let mut reads = Reads::default();
        self.gather(&mut reads, &mut Vec::new());
        reads
    }

    fn gather(&self, reads: &mut Reads, bound: &mut Vec<usize>) {
        match self {
            Expr::Input(_) | Expr::WholeInput => reads.input = true,
            Expr::Stream(stream) | Expr::Slot(stream, _) => reads.streams |= 1 << stream,
            Expr::Outer(_) => return reads.outer = true,
            Expr::Local(id) => reads.outer |= !bound.contains(id),
            Expr::Enumerate(method) => bound.extend(method.locals()),
            Expr::Context(_) => reads.context = true,
            // A subquery may be correlated with anything.
            Expr::Subquery(..) => *reads = Reads { input: true, streams: !0, state: true, subquery: true, ..*reads },
            Expr::Variable(_) | Expr::Now | Expr::Inserting | Expr::Aggregate(_) => reads.state = true,
            Expr::Table(..) | Expr::Graph(..) | Expr::Previous { .. } => reads.state = true,
            Expr::Evidence | Expr::Traced(_) => reads.state = true,
            _ => {}
        }
        self.children().into_iter().for_each(|child| child.gather(reads, bound));
    }
}
