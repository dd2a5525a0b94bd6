//! Binds calls of functions: EPL's own, declared expressions, and DataFusion's.

use std::sync::Arc;

use super::lists::enumerate;
use super::unify;
use crate::epl::ast::{self, Call, ExprKind as K, Name};
use crate::epl::{Problem, Result, refuse};
use crate::expr::enumeration::Method;
use crate::expr::library::{self, LibraryCall};
use crate::expr::{Expr, Function, Previous, Reads, Type, Value};
use crate::plan::Planner;
use crate::plan::aggregates::position_or_push;
use crate::plan::catalog::Space;
use crate::plan::model::Origin;
use crate::plan::scope::{Place, Scope, Source, Typed};

const BUILT_IN: [&str; 14] = [
    "coalesce",
    "current_timestamp",
    "istream",
    "exists",
    "typeof",
    "instanceof",
    "prev",
    "prevtail",
    "prevwindow",
    "prevcount",
    "prior",
    "grouping",
    "grouping_id",
    "cast",
];

/// How far back `prior` can look.
const MAX_HISTORY: usize = 100_000;
/// How far back `prev` can look in `define`.
const MAX_ROWS_BACK: usize = 1000;

impl Planner<'_> {
    pub(super) fn call(&mut self, expr: &ast::Expr, call: &Call, scope: &Scope) -> Result<Place> {
        if let Some(target) = &call.target {
            return self.method(target, call, scope);
        }
        let (name, args) = (&call.name, &call.args[..]);
        if let Some(place) = self.declared(name, args, scope)? {
            return Ok(place);
        }
        let plain = !call.distinct && args.iter().all(|arg| !matches!(arg.kind, K::Named(..)));
        Ok(match (name.lower().as_str(), args) {
            ("min" | "max", [_, _, ..]) if plain => self.extreme(name.is("max"), expr, args, scope)?,
            (lower, _) if ast::AGGREGATES.contains(&lower) => self.aggregate(expr, call, scope)?,
            ("coalesce", [_, _, ..]) => {
                let (parts, ty) = unify(self.bind_all(args, scope)?, expr.span)?;
                (Expr::Coalesce(parts).folded(), ty)
            }
            ("current_timestamp", []) => (Expr::Now, Type::Long),
            ("event_identity_equals", [_, _]) => {
                let same = Function::new("same event", |args| Some(args[0].as_row()?.is(args[1].as_row()?).into()));
                (same.of(self.keys(args, scope)?), Type::Bool)
            }
            ("current_evaluation_context", []) => {
                let name = crate::plan::annotations::read(&self.statement.annotations)?.0;
                let fields =
                    [("statementName", Expr::constant(name.as_deref())), ("runtimeURI", Expr::constant("default"))];
                return Ok(Place::parts(
                    "",
                    fields.into_iter().map(|(name, value)| (name.to_owned(), (value, Type::Text).into())).collect(),
                ));
            }
            ("istream", []) => (Expr::Inserting, Type::Bool),
            ("exists", [property]) => (self.property_exists(property, scope)?, Type::Bool),
            ("typeof", [value]) => self.type_of(value, scope)?,
            ("instanceof", [value, types @ ..]) if !types.is_empty() => self.instance_of(value, types, scope)?,
            ("prev", [_] | [_, _]) if scope.tested_row.is_some() => self.earlier_row(args, scope)?,
            ("prev", [_] | [_, _]) => self.previous(Previous::FromNewest, 1, call, scope)?,
            ("prevtail", [_] | [_, _]) => self.previous(Previous::FromOldest, 0, call, scope)?,
            ("prevwindow", [_]) => self.previous(Previous::Window, 0, call, scope)?,
            ("prevcount", [_]) => self.previous(Previous::Count, 0, call, scope)?,
            ("prior", [back, value]) => self.prior(back, value, scope)?,
            ("grouping" | "grouping_id", [_, ..]) => self.grouping_id(call, scope)?,
            (lower, _) if BUILT_IN.contains(&lower) => {
                refuse!(expr.span, "`{name}` does not take {} arguments", args.len())
            }
            (lower, _) => return self.other_function(expr, call, lower, scope),
        }
        .into())
    }

    fn other_function(&mut self, expr: &ast::Expr, call: &Call, lower: &str, scope: &Scope) -> Result<Place> {
        let name = &call.name;
        if let ([key], Ok(Some(place))) = (&call.args[..], self.find_name(name, scope, false)) {
            match place.ty {
                Type::Map | Type::Any => return self.mapped(&place, key, scope),
                Type::List(_) => {
                    return self.indexed(
                        &ast::Expr { kind: K::Name(name.clone()), span: name.span },
                        &call.args,
                        scope,
                    );
                }
                _ => {}
            }
        }
        if super::graphs::NAMES.contains(&lower) {
            return self.graph_function(call, scope).map(Place::from);
        }
        let Some(function) = library::find(lower) else {
            let declared = self.catalog.names(Space::Expression);
            let known = BUILT_IN
                .into_iter()
                .chain(ast::AGGREGATES)
                .chain(super::graphs::NAMES)
                .chain(library::names())
                .chain(declared);
            return Err(Problem::new(name.span, format!("no function is named `{name}`")).suggest(&name.text, known));
        };
        let args = self.bind_all(&call.args, scope)?;
        let call = LibraryCall::new(function, &args).map_err(|cause| Problem::new(expr.span, cause))?;
        let ty = call.result.clone();
        Ok((Expr::Library(Arc::new(call), args.into_iter().map(|(arg, _)| arg).collect()).folded(), ty).into())
    }

    /// Writes out a declared expression or an alias, if there is one of this name.
    pub(super) fn declared(&mut self, name: &Name, args: &[ast::Expr], scope: &Scope) -> Result<Option<Place>> {
        let local = self.statement.expressions.iter().find(|declared| declared.name.text == name.text);
        let global = local.is_none().then(|| self.find(Space::Expression, &name.text)).flatten();
        let global = global.map(|id| self.catalog.expressions[id].clone());
        let Some(declared) = local.or(global.as_deref()) else { return Ok(None) };
        let parameters = declared.parameters.as_deref().unwrap_or_default();
        if parameters.len() != args.len() {
            refuse!(name.span, "`{name}` takes {} arguments, not {}", parameters.len(), args.len());
        }
        let mut inner = if declared.parameters.is_some() { Scope::default() } else { scope.clone() };
        let mut copies = 1;
        for (parameter, arg) in parameters.iter().zip(args) {
            let place = match (&arg.kind, &scope.sources[..]) {
                (K::Star(None), [only]) => only.place.clone(),
                _ => self.leading(arg, scope)?,
            };
            copies = copies.max(place.extent().1);
            match place.ty {
                Type::Event(_) => {
                    let is_it = |source: &Source| {
                        place.stream_index().is_some() && source.place.stream_index() == place.stream_index()
                    };
                    let windowed = scope.sources.iter().any(|source| source.windowed && is_it(source));
                    inner.sources.push(Source { windowed, ..Source::new(Some(parameter), place) });
                }
                _ => inner.names.push((parameter.text.clone(), place)),
            }
        }
        // A mistake in an expression from another statement is shown where it is used, which is in this text.
        let moved = |problem: Box<Problem>| match (local, problem.message.starts_with("in `")) {
            (Some(_), _) => problem,
            (None, true) => Box::new(Problem { span: name.span, ..*problem }),
            (None, false) => {
                Box::new(Problem { span: name.span, message: format!("in `{name}`: {}", problem.message), ..*problem })
            }
        };
        let warnings = self.warnings.len();
        // Each name in the body may be a copy of the largest argument.
        let weight = std::mem::replace(&mut self.weight, copies);
        let place = self.place(&declared.body, &inner).map_err(moved)?;
        self.weight = weight;
        self.warnings.truncate(warnings);
        if place.extent().0 > super::MAX_DEPTH {
            refuse!(name.span, "this expression is too deep once its declared expressions are written out");
        }
        Ok(Some(place))
    }

    /// `min` or `max` of several values, which is null if any is.
    fn extreme(&mut self, max: bool, expr: &ast::Expr, args: &[ast::Expr], scope: &Scope) -> Result<Typed> {
        let values = args.iter().map(|arg| self.number(arg, scope)).collect::<Result<_>>()?;
        let (values, ty) = unify(values, expr.span)?;
        let pick = move |args: &[Value]| {
            let extreme = if max { args.iter().max() } else { args.iter().min() };
            extreme.filter(|_| !args.iter().any(Value::is_null)).cloned()
        };
        Ok((Function::new(if max { "max" } else { "min" }, pick).of(values), ty))
    }

    fn property_exists(&mut self, property: &ast::Expr, scope: &Scope) -> Result<Expr> {
        let value = self.bind(property, scope)?;
        let inner = if let K::Dynamic(inner) = &property.kind { inner } else { property };
        let (owner, name) = match (&inner.kind, scope.sources.first()) {
            (K::Name(_), _) if value.1 != Type::Any => return Ok(Expr::constant(true)),
            (K::Name(name), Some(source)) => (source.place.clone(), name),
            (K::Member(of, name), _) => (self.leading(of, scope)?, name),
            _ => return Ok(Expr::compare(ast::Comparison::IsNot, value.0, Expr::NULL)),
        };
        let has = Function::new("exists", |args| {
            Some(args[0].as_row().and_then(|row| row.named(args[1].as_text()?)).is_some().into())
        });
        Ok(has.of(vec![self.value(&owner).0, Expr::constant(name.text.as_str())]))
    }

    fn type_of(&mut self, value: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let (value, ty) = self.bind(value, scope)?;
        let declared = class_name(&ty);
        let name = move |args: &[Value]| match &args[0] {
            Value::Null => None,
            Value::Event(row) if row.shape().is_some_and(|shape| !shape.name.is_empty()) => {
                Some(row.shape()?.name.as_str().into())
            }
            value if declared == "Object" => Some(class_name(&type_of_value(value)).into()),
            _ => Some(declared.as_str().into()),
        };
        Ok((Function::new(&format!("typeof {ty}"), name).of(vec![value]), Type::Text))
    }

    fn instance_of(&mut self, value: &ast::Expr, types: &[ast::Expr], scope: &Scope) -> Result<Typed> {
        let mut wanted = Vec::new();
        for written in types {
            let name = Name { text: written.to_string(), span: written.span };
            match name.lower().trim_start_matches("java.lang.") {
                "number" => wanted.extend([Type::Byte, Type::Short, Type::Int, Type::Long, Type::Float, Type::Double]),
                _ => wanted.push(self.type_named(&ast::TypeName { name, dimensions: 0 })?),
            }
        }
        // Bytes and shorts are held as ints, so only the declared type tells them apart.
        let (value, declared) = self.bind(value, scope)?;
        let narrow = matches!(declared, Type::Byte | Type::Short).then_some(declared);
        let name = format!("instanceof {wanted:?} {narrow:?}");
        let test = move |args: &[Value]| {
            let own = narrow.clone().unwrap_or_else(|| type_of_value(&args[0]));
            Some((!args[0].is_null() && (wanted.contains(&Type::Any) || wanted.contains(&own))).into())
        };
        Ok((Function::new(&name, test).of(vec![value]), Type::Bool))
    }

    /// The value of `prev` or `prior`, and the source that it reads.
    fn of_one_stream<'s>(&mut self, value: &ast::Expr, scope: &'s Scope) -> Result<(Typed, usize, &'s Source)> {
        let bound = match (&value.kind, &scope.sources[..]) {
            (K::Star(None), [only]) => self.value(&only.place),
            _ => self.bind(value, &Scope { columns: Vec::new(), ..scope.clone() })?,
        };
        let streams = bound.0.reads().streams;
        let reads = |source: &&Source| source.place.stream_index().is_some_and(|stream| streams == 1 << stream);
        let Some(source) = scope.sources.iter().find(reads) else {
            refuse!(value.span, "expected a property of one stream")
        };
        Ok((bound, streams.trailing_zeros() as usize, source))
    }

    fn previous(&mut self, kind: Previous, default: i32, call: &Call, scope: &Scope) -> Result<Typed> {
        let (offset, value) = match &call.args[..] {
            [value, offset] if matches!(offset.kind, K::Int(_)) => (self.whole_number(offset, scope)?, value),
            [offset, value] => (self.whole_number(offset, scope)?, value),
            args => (Expr::constant(default), &args[0]),
        };
        let ((value, ty), stream, source) = self.of_one_stream(value, scope)?;
        if !source.windowed {
            return Err(Problem::new(
                call.name.span,
                format!("`{}` needs a stream with exactly one window, which keeps an order", call.name),
            )
            .help("add a window such as #length(2), or use prior(1, …)"));
        }
        let ty = match kind {
            Previous::Window => ty.list(),
            Previous::Count => Type::Long,
            _ => ty,
        };
        self.looks_into_windows = true;
        Ok((Expr::Previous { kind, stream, offset: offset.into(), value: value.into() }, ty))
    }

    fn history_depth(&mut self, back: &ast::Expr) -> Result<usize> {
        let depth = self.constant_count(back)?;
        if depth > MAX_HISTORY {
            refuse!(back.span, "this can look back at most {MAX_HISTORY} events");
        }
        Ok(depth)
    }

    /// The value is worked out as each event arrives, and handed on to a later one.
    fn prior(&mut self, back: &ast::Expr, value: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let back = self.history_depth(back)?;
        let (_, stream, source) = self.of_one_stream(value, scope)?;
        let Some(layout) = source.place.layout() else { refuse!(value.span, "`prior` does not apply to this stream") };
        let arriving = Source { place: self.layouts[layout].arriving.clone(), ..source.clone() };
        let (expr, ty) = self.bind(value, &Scope::of([arriving]))?;
        let value = Expr::Slot(stream, self.slot(layout, expr, back));
        // As in Esper, a row that leaves a named window has no prior one.
        let consumes = matches!(self.feeds.get(stream).map(|feed| &feed.origin), Some(Origin::Changes(_)))
            && scope.outer.is_none();
        Ok((if consumes { Expr::Case(vec![Expr::Inserting, value]) } else { value }, ty))
    }

    /// `prev` in `define`: its value is a stream after the row being tested.
    fn earlier_row(&mut self, args: &[ast::Expr], scope: &Scope) -> Result<Typed> {
        let (back, value) = match args {
            [back, value] if matches!(back.kind, K::Int(_)) => (self.history_depth(back)?, value),
            [value, back] => (self.history_depth(back)?, value),
            _ => (1, &args[0]),
        };
        let tested = scope.tested_row.unwrap_or_default();
        let mut inner = scope.clone();
        inner.sources.retain(|source| source.place.stream_index() == Some(tested));
        let (read, ty) = self.bind(value, &inner)?;
        if back == 0 {
            return Ok((read, ty));
        }
        let at = position_or_push(&mut self.lookbacks, (read, back), |lookback| format!("{lookback:?}"));
        if back > MAX_ROWS_BACK || tested + 1 + at >= Reads::MAX_STREAMS {
            refuse!(
                value.span,
                "in `define`, `prev` looks back at most {MAX_ROWS_BACK} rows, and there are at most {} variables and uses of it",
                Reads::MAX_STREAMS - 1
            );
        }
        Ok((Expr::Stream(tested + 1 + at), ty))
    }

    /// An aggregate function in `measures`, which runs over the rows of a repeated variable.
    pub(in crate::plan) fn over_repeated(&mut self, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let local = self.fresh_local();
        let (mut inner, mut lists) = (scope.clone(), Vec::new());
        for source in inner.sources.iter_mut().filter(|source| source.place.layout().is_some()) {
            if let Some((rows, item)) = self.list_items(&source.place, local + 4 * lists.len()) {
                source.place = item;
                lists.push(rows);
                self.fresh_local();
            }
        }
        let (Some(arg), false) = (call.args.first(), lists.is_empty()) else { return Ok(None) };
        let (value, ty) = self.bind(arg, &inner)?;
        let mut read = Vec::new();
        value.visit(&mut |expr| {
            if let Expr::Local(id) = expr
                && (local..local + 4 * lists.len()).contains(id)
            {
                read.push(*id);
            }
        });
        let Some(&item) = read.first().filter(|first| read.iter().all(|other| other == *first)) else {
            return Ok(None);
        };
        let values = enumerate(Method::ArrayOf, lists.swap_remove((item - local) / 4), None, vec![value], item);
        self.aggregate_of_list(call, (values, ty), &inner).map(Some)
    }
}

fn type_of_value(value: &Value) -> Type {
    match value {
        Value::Null | Value::Evidence(_) => Type::Null,
        Value::Bool(_) => Type::Bool,
        Value::Int(_) => Type::Int,
        Value::Long(_) => Type::Long,
        Value::Float(_) => Type::Float,
        Value::Double(_) => Type::Double,
        Value::ShortText(_) | Value::LongText(_) => Type::Text,
        Value::List(_) => Type::Any.list(),
        Value::Event(_) => Type::Map,
    }
}

/// The name that Java gives the type.
fn class_name(ty: &Type) -> String {
    match ty {
        Type::Int => "Integer".to_owned(),
        Type::Map => "LinkedHashMap".to_owned(),
        Type::List(element) => format!("{}[]", class_name(element)),
        Type::Event(ty) if !ty.name().is_empty() => ty.name().to_owned(),
        Type::Event(_) => "HashMap".to_owned(),
        ty => {
            let name = ty.to_string();
            name[..1].to_uppercase() + &name[1..]
        }
    }
}
