//! The syntax tree of EPL: its statements and their clauses.

mod expression;

pub(crate) use expression::*;

use super::Span;

#[derive(Clone, Debug, Default)]
pub(crate) struct Name {
    pub text: String,
    pub span: Span,
}

impl Name {
    /// Keywords and the names of functions ignore letter case.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn lower(&self) -> String {
        self.text.to_ascii_lowercase()
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Annotation {
    pub name: Name,
    pub values: Vec<(Option<Name>, Expr)>,
}

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub span: Span,
    pub annotations: Vec<Annotation>,
    pub expressions: Vec<Declared>,
    pub context: Option<Name>,
    pub body: Body,
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Select(Box<Select>),
    On(Box<Stream>, Box<Action>),
    /// `update istream`.
    Rewrite(Update),
    Schema(Schema),
    Variant {
        name: Name,
        members: Option<Vec<Name>>,
    },
    Window(Box<Window>),
    Table {
        name: Name,
        columns: Vec<TableColumn>,
    },
    Index {
        unique: bool,
        name: Name,
        store: Name,
        columns: Vec<Expr>,
    },
    Variable {
        constant: bool,
        ty: TypeName,
        name: Name,
        initial: Option<Expr>,
    },
    Context(Name, Vec<(Name, Level)>),
    Expression(Declared),
    Model(Box<Model>),
    // The rest are on-demand queries.
    Delete(Target),
    Update(Update),
    Values(Insert, Vec<Vec<Expr>>),
    Switch(Switch),
}

/// A declared expression; an alias has no parameter list.
#[derive(Clone, Debug)]
pub(crate) struct Declared {
    pub name: Name,
    pub parameters: Option<Vec<Name>>,
    pub body: Expr,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Schema {
    pub name: Name,
    pub columns: Vec<(Name, TypeName)>,
    pub inherits: Vec<Name>,
    pub copy_from: Vec<Name>,
    pub start: Option<Name>,
    pub end: Option<Name>,
}

#[derive(Clone, Debug)]
pub(crate) struct Window {
    pub name: Name,
    pub views: Views,
    pub columns: Vec<(Name, TypeName)>,
    pub like: Option<(Vec<Item>, Name)>,
    /// `insert [where …]`: start with the rows of the window that it is modelled on.
    pub fill: Option<Option<Expr>>,
}

#[derive(Clone, Debug)]
pub(crate) struct TableColumn {
    pub name: Name,
    pub ty: ColumnType,
    pub key: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum ColumnType {
    Plain(TypeName),
    Aggregate { call: Expr, events: Option<Name> },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Direction {
    #[default]
    Inserts,
    Removes,
    Both,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Select {
    pub span: Span,
    pub into_table: Option<Name>,
    pub insert: Option<Insert>,
    pub direction: Direction,
    pub distinct: bool,
    pub items: Vec<Item>,
    pub from: Vec<Stream>,
    /// One for each stream after the first, when the streams are joined by `join`.
    pub joins: Vec<Join>,
    pub recognize: Option<Recognize>,
    pub diagnose: Option<Box<Diagnose>>,
    pub condition: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub having: Option<Expr>,
    /// `having … for`.
    pub lasting: Option<Expr>,
    pub output: Option<Output>,
    pub order_by: Vec<(Expr, bool)>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Insert {
    pub direction: Direction,
    pub stream: Name,
    pub columns: Vec<Name>,
    pub precedence: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Item {
    pub value: Expr,
    pub alias: Option<Name>,
}

#[derive(Clone, Debug)]
pub(crate) struct Stream {
    pub span: Span,
    pub source: Source,
    pub views: Views,
    pub alias: Option<Name>,
    pub unidirectional: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Views {
    pub calls: Vec<Call>,
    pub union: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    Filter(Filter),
    Pattern(Vec<Annotation>, Pattern),
}

#[derive(Clone, Debug)]
pub(crate) struct Filter {
    pub stream: Name,
    pub conditions: Vec<Expr>,
    pub contained: Vec<Contained>,
}

/// `[select … from property as alias where …]`.
#[derive(Clone, Debug)]
pub(crate) struct Contained {
    pub items: Vec<Item>,
    pub property: Expr,
    pub ty: Option<Name>,
    pub alias: Option<Name>,
    pub condition: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Join {
    pub keeps_left: bool,
    pub keeps_right: bool,
    pub on: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub kind: PatternKind,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub(crate) enum PatternKind {
    Filter {
        tag: Option<Name>,
        filter: Filter,
        consume: Option<i32>,
    },
    Observer(Call),
    Every(Box<Pattern>),
    EveryDistinct(Vec<Expr>, Box<Pattern>),
    Not(Box<Pattern>),
    And(Vec<Pattern>),
    Or(Vec<Pattern>),
    /// Each step with the limit written on the arrow before it.
    Sequence(Vec<(Option<Expr>, Pattern)>),
    Repeat {
        low: Option<Expr>,
        high: Option<Expr>,
        body: Box<Pattern>,
        until: Option<Box<Pattern>>,
    },
    Guard(Box<Pattern>, Call),
    While(Box<Pattern>, Expr),
}

#[derive(Clone, Debug)]
pub(crate) struct Recognize {
    pub partition_by: Vec<Expr>,
    pub measures: Vec<Item>,
    pub all_matches: bool,
    pub skip: Skip,
    pub pattern: RowPattern,
    pub interval: Option<Expr>,
    pub or_terminated: bool,
    pub defines: Vec<(Name, Expr)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Skip {
    PastLast,
    ToNext,
    ToCurrent,
}

#[derive(Clone, Debug)]
pub(crate) enum RowPattern {
    Variable(Name),
    Sequence(Vec<RowPattern>),
    Either(Vec<RowPattern>),
    Permute(Vec<RowPattern>),
    /// `?`, `*` or `+`.
    Quantified {
        body: Box<RowPattern>,
        optional: bool,
        many: bool,
        greedy: bool,
    },
    Counted {
        body: Box<RowPattern>,
        low: Option<Box<Expr>>,
        high: Option<Box<Expr>>,
    },
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Output {
    pub span: Span,
    pub after: Option<Rate>,
    pub keep: Keep,
    pub rate: Option<Rate>,
    pub terminated: Option<Terminated>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Terminated {
    pub condition: Option<Expr>,
    pub then: Vec<Assignment>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Keep {
    #[default]
    Default,
    All,
    First,
    Last,
    Snapshot,
}

#[derive(Clone, Debug)]
pub(crate) enum Rate {
    Period(Expr),
    Events(Expr),
    At(Vec<Expr>),
    When(Expr, Vec<Assignment>),
}

#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub target: Expr,
    /// Absent when the target is a call such as `total.reset()`.
    pub value: Option<Expr>,
}

/// A named window or a table, and which of its rows are meant.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub store: Name,
    pub alias: Option<Name>,
    pub condition: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct Update {
    pub target: Target,
    pub assignments: Vec<Assignment>,
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Select { select: Box<Select>, target: Target, delete: bool },
    Delete(Target),
    Update(Update),
    Merge(Target, Vec<MergeClause>),
    Set(Vec<Assignment>),
    Switch(Switch),
    Split { branches: Vec<Branch>, all: bool },
}

#[derive(Clone, Debug)]
pub(crate) struct Branch {
    pub insert: Insert,
    pub items: Vec<Item>,
    pub contained: Vec<Contained>,
    pub alias: Option<Name>,
    pub condition: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) struct MergeClause {
    /// Absent for a merge that only inserts.
    pub matched: Option<bool>,
    pub condition: Option<Expr>,
    pub actions: Vec<(MergeAction, Option<Expr>)>,
}

#[derive(Clone, Debug)]
pub(crate) enum MergeAction {
    Insert(Insert, Vec<Item>),
    Update(Vec<Assignment>),
    Delete,
}

/// One level of a context.
#[derive(Clone, Debug)]
pub(crate) enum Level {
    Keyed { streams: Vec<Keyed>, initiated: Vec<(Filter, Option<Name>)>, terminated: Option<Box<Edge>> },
    Hashed { streams: Vec<(Expr, Filter)>, granularity: Expr, preallocate: bool },
    Categories { groups: Vec<(Expr, Name)>, from: Filter },
    Spans { overlapping: bool, distinct: Vec<Expr>, now: bool, start: Option<Box<Edge>>, end: Option<Box<Edge>> },
}

#[derive(Clone, Debug)]
pub(crate) struct Keyed {
    pub keys: Vec<Expr>,
    pub from: Filter,
    pub alias: Option<Name>,
}

/// What starts or ends a context partition.
#[derive(Clone, Debug)]
pub(crate) enum Edge {
    Filter(Filter, Option<Name>),
    Pattern { pattern: Pattern, inclusive: bool, alias: Option<Name> },
    After(Expr),
    Crontabs(Vec<Vec<Expr>>),
}

/// `set statement name on`, or `off`.
#[derive(Clone, Debug)]
pub(crate) struct Switch {
    pub statement: Name,
    pub on: bool,
}

/// Each table is written as a call of its columns.
#[derive(Clone, Debug)]
pub(crate) enum Model {
    Edges { name: Name, edges: Call, problems: Option<Call>, symptoms: Option<Call> },
    Classes { name: Name, objects: Call, relations: Option<Call>, rules: Vec<ClassRule> },
}

#[derive(Clone, Debug)]
pub(crate) enum ClassRule {
    Extends(Name, Name),
    /// With its prior.
    Problem(ClassEvent, Option<Expr>),
    Symptom(ClassEvent),
    /// `via` has whether the relation is followed backwards.
    Causes {
        cause: ClassEvent,
        effect: ClassEvent,
        via: Option<(bool, Name)>,
        probability: Option<Expr>,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct ClassEvent {
    pub class: Name,
    pub name: Name,
}

#[derive(Clone, Debug)]
pub(crate) struct Diagnose {
    pub span: Span,
    pub model: Name,
    pub symptom: Vec<Expr>,
    pub score: Option<Call>,
    pub faults: Option<Expr>,
    pub top: Option<Expr>,
    pub settle: Option<Expr>,
    pub without_null: bool,
}
