//! Gives each expression its type and meaning. EPL's rules for nulls, division and coercion are applied here, once.

mod dates;
mod functions;
mod graphs;
mod lists;
mod methods;
mod names;
mod operators;
mod sorted;

pub(super) use graphs::column;
pub(super) use lists::map_list;
pub(super) use operators::{arithmetic, invalid_regex};

use super::Planner;
use super::scope::{Place, Scope, Typed};
use crate::epl::ast::{self, ExprKind as K, TypeName};
use crate::epl::{Problem, Result, Span, refuse};
use crate::expr::{Expr, Type, Value};

const MAX_DEPTH: usize = 150;
const MAX_EXPRESSIONS: usize = 200_000;

/// The expression in a type that its own widens to.
pub(super) fn coerce((expr, from): Typed, to: &Type) -> Expr {
    let same_form = from == *to || matches!(from, Type::Null) || *to == Type::Null;
    let same_form = same_form || (*to == Type::Any && !matches!(from, Type::List(_) | Type::Event(_)));
    let narrow_int = matches!(from, Type::Byte | Type::Short) && matches!(to, Type::Short | Type::Int);
    if same_form || narrow_int { expr } else { Expr::Cast(expr.into(), to.clone()).folded() }
}

/// The expression as a value that is stored in something of another type.
pub(super) fn assign(value: Typed, to: &Type, span: Span, what: &str) -> Result<Expr> {
    if !(to.accepts(&value.1) || (value.1 == Type::Any && to.event().is_some())) {
        let problem = Problem::new(span, format!("{what} is {to}, but this is {}", value.1));
        return Err(if to.event().is_none() {
            problem.help(format!("convert it with cast(…, {to})"))
        } else {
            problem
        });
    }
    Ok(coerce(value, to))
}

/// The expressions in the one type that all of them widen to.
pub(super) fn unify(values: Vec<Typed>, span: Span) -> Result<(Vec<Expr>, Type)> {
    let mut common = Type::Null;
    for (_, ty) in &values {
        let Some(wider) = common.common(ty) else { refuse!(span, "{common} and {ty} cannot be mixed or compared") };
        common = wider;
    }
    Ok((values.into_iter().map(|value| coerce(value, &common)).collect(), common))
}

impl Planner<'_> {
    pub(super) fn bind(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let place = self.place(expr, scope)?;
        let value = self.value(&place);
        Ok(self.rolled_up(&value).unwrap_or(value))
    }

    pub(super) fn bind_all(&mut self, exprs: &[ast::Expr], scope: &Scope) -> Result<Vec<Typed>> {
        exprs.iter().map(|expr| self.bind(expr, scope)).collect()
    }

    pub(super) fn keys(&mut self, exprs: &[ast::Expr], scope: &Scope) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| Ok(self.bind(expr, scope)?.0)).collect()
    }

    /// Binds an expression that must have one of some types.
    pub(super) fn bind_as(
        &mut self,
        expr: &ast::Expr,
        scope: &Scope,
        wanted: &str,
        fits: fn(&Type) -> bool,
    ) -> Result<Typed> {
        let value = self.bind(expr, scope)?;
        if !fits(&value.1) {
            let problem = Problem::new(expr.span, format!("expected {wanted}, but this is {}", value.1));
            return Err(if value.1 == Type::Any {
                problem.help("give it a type with cast(…, type)")
            } else {
                problem
            });
        }
        Ok(value)
    }

    pub(super) fn condition(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Expr> {
        Ok(self.bind_as(expr, scope, "a condition", |ty| *ty == Type::Bool)?.0)
    }

    pub(super) fn optional_condition(&mut self, expr: Option<&ast::Expr>, scope: &Scope) -> Result<Option<Expr>> {
        expr.map(|expr| self.condition(expr, scope)).transpose()
    }

    pub(super) fn number(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        self.bind_as(expr, scope, "a number", Type::is_numeric)
    }

    pub(super) fn whole_number(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Expr> {
        Ok(self.bind_as(expr, scope, "a whole number", Type::is_whole)?.0)
    }

    pub(super) fn constant_count(&mut self, expr: &ast::Expr) -> Result<usize> {
        let count = self.whole_number(expr, &Scope::default())?.as_const().and_then(Value::as_index);
        count.ok_or_else(|| Problem::new(expr.span, "expected a constant whole number, not below 0"))
    }

    pub(super) fn constant_text(&mut self, expr: &ast::Expr) -> Result<String> {
        let text =
            self.bind(expr, &Scope::default())?.0.as_const().and_then(|value| value.as_text().map(str::to_owned));
        text.ok_or_else(|| Problem::new(expr.span, "expected a constant string"))
    }

    pub(super) fn place(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Place> {
        self.bound += if expr.as_name().is_some() { self.weight } else { 1 };
        if self.depth >= MAX_DEPTH || self.bound > MAX_EXPRESSIONS {
            refuse!(expr.span, "this expression is too large once its declared expressions are written out");
        }
        self.depth += 1;
        let place = crate::epl::descend(|| match &expr.kind {
            K::Name(name) => self.name(name, scope, false),
            K::Member(of, name) => self.property(expr, of, name, scope, false),
            K::Index(of, at) => self.indexed(of, at, scope),
            K::Dynamic(of) => self.dynamic(of, scope),
            K::Call(call) => self.call(expr, call, scope),
            _ => self.operation(expr, scope).map(Place::from),
        });
        self.depth -= 1;
        place
    }

    pub(super) fn type_named(&mut self, written: &TypeName) -> Result<Type> {
        const NAMES: [(&str, Type); 16] = [
            ("string", Type::Text),
            ("char", Type::Text),
            ("character", Type::Text),
            ("boolean", Type::Bool),
            ("bool", Type::Bool),
            ("byte", Type::Byte),
            ("short", Type::Short),
            ("int", Type::Int),
            ("integer", Type::Int),
            ("long", Type::Long),
            ("float", Type::Float),
            ("double", Type::Double),
            ("object", Type::Any),
            ("map", Type::Map),
            ("hashmap", Type::Map),
            ("null", Type::Null),
        ];
        let name = &written.name;
        let lower = name.lower();
        let short = lower.trim_start_matches("java.lang.").trim_start_matches("java.util.");
        let element = if let Some(stream) = self.find(super::Space::Stream, &name.text) {
            Type::Event(self.catalog.streams[stream].ty.clone())
        } else if let Some((_, ty)) = NAMES.iter().find(|(known, _)| *known == short) {
            ty.clone()
        } else if ["list", "collection", "set"].contains(&short) {
            Type::Any.list()
        } else if let big @ ("bigdecimal" | "biginteger") = short.trim_start_matches("java.math.") {
            let ty = if big == "bigdecimal" { Type::Double } else { Type::Long };
            self.warn(
                name.span,
                &format!("`{name}` is held as a {ty}, with that type's precision"),
                &format!("declare it {ty}"),
            );
            ty
        } else if short.contains('.') || ["date", "calendar"].contains(&short) {
            return Err(Problem::new(name.span, "Java classes are not supported")
                .help("use long for dates (epoch milliseconds), or a schema"));
        } else {
            let known = NAMES.iter().map(|(known, _)| *known).chain(self.catalog.names(super::Space::Stream));
            return Err(Problem::new(name.span, format!("no type is named `{name}`")).suggest(&name.text, known));
        };
        Ok((0..written.dimensions).fold(element, |ty, _| ty.list()))
    }
}
