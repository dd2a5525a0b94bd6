//! The syntax tree of an expression.

use super::{Name, Select};
use crate::epl::Span;

pub(crate) const AGGREGATES: [&str; 28] = [
    "count",
    "sum",
    "avg",
    "min",
    "max",
    "fmin",
    "fmax",
    "median",
    "stddev",
    "avedev",
    "first",
    "last",
    "window",
    "sorted",
    "maxby",
    "minby",
    "firstever",
    "lastever",
    "countever",
    "minever",
    "maxever",
    "fminever",
    "fmaxever",
    "maxbyever",
    "minbyever",
    "nth",
    "rate",
    "leaving",
];

#[derive(Clone, Debug)]
pub(crate) struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) enum ExprKind {
    Null,
    Bool(bool),
    Int(i32),
    Long(i64),
    Float(f32),
    Double(f64),
    Text(String),
    Name(Name),
    Member(Box<Expr>, Name),
    Index(Box<Expr>, Vec<Expr>),
    /// `a?`: a property that is looked for when the event arrives.
    Dynamic(Box<Expr>),
    Call(Box<Call>),
    Not(Box<Expr>),
    Negate(Box<Expr>),
    Arithmetic(Arithmetic, Box<Expr>, Box<Expr>),
    Compare(Comparison, Box<Expr>, Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Concat(Vec<Expr>),
    In {
        value: Box<Expr>,
        among: Among,
        negated: bool,
    },
    Quantified {
        value: Box<Expr>,
        op: Comparison,
        all: bool,
        among: Among,
    },
    Range {
        value: Box<Expr>,
        bounds: Box<[Expr; 2]>,
        closed: [bool; 2],
        negated: bool,
    },
    Like {
        value: Box<Expr>,
        pattern: Box<Expr>,
        escape: Option<Box<Expr>>,
        negated: bool,
    },
    Regexp {
        value: Box<Expr>,
        pattern: Box<Expr>,
        negated: bool,
    },
    Case {
        subject: Option<Box<Expr>>,
        arms: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    Cast {
        value: Box<Expr>,
        to: TypeName,
        format: Option<Box<Expr>>,
    },
    Array(Vec<Expr>),
    /// `new int[3]` or `new int[] {1, 2}`.
    NewArray {
        of: TypeName,
        size: Option<Box<Expr>>,
        items: Vec<Expr>,
    },
    New(Vec<(Name, Expr)>),
    Period(Vec<(Expr, Unit)>),
    Subquery(Box<Select>),
    Exists(Box<Select>),
    // The rest are only arguments.
    /// `*`, or `stream.*`.
    Star(Option<Name>),
    Named(Name, Box<Expr>),
    Lambda(Vec<Name>, Box<Expr>),
    Ordered {
        value: Box<Expr>,
        descending: bool,
    },
    /// `(a, b)` or `()`.
    Tuple(Vec<Expr>),
    Cron(Cron),
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub target: Option<Expr>,
    pub name: Name,
    pub distinct: bool,
    pub args: Vec<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) enum Among {
    List(Vec<Expr>),
    Subquery(Box<Select>),
}

/// The forms of a crontab field that are not plain expressions.
#[derive(Clone, Debug)]
pub(crate) enum Cron {
    Every(Box<Expr>),
    Range(Box<Expr>, Box<Expr>),
    List(Vec<Expr>),
    /// `5 last`: the last Friday of the month.
    Last(Box<Expr>),
    /// `15 weekday`: the working day nearest to the 15th.
    Weekday(Box<Expr>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    BitAnd,
    BitOr,
    BitXor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Is,
    IsNot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Unit {
    Years,
    Months,
    Weeks,
    Days,
    Hours,
    Minutes,
    Seconds,
    Milliseconds,
    Microseconds,
}

#[derive(Clone, Debug)]
pub(crate) struct TypeName {
    pub name: Name,
    pub dimensions: usize,
}

impl Expr {
    pub fn as_name(&self) -> Option<&Name> {
        if let ExprKind::Name(name) = &self.kind { Some(name) } else { None }
    }

    /// This expression as a call of a function, not of a method.
    pub fn as_function(&self) -> Option<&Call> {
        if let ExprKind::Call(call) = &self.kind { call.target.is_none().then_some(call) } else { None }
    }
}
