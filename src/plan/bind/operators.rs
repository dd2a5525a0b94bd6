//! Binds literals and operators.

use std::sync::Arc;

use super::{assign, coerce, unify};
use crate::epl::ast::{self, Among, Arithmetic, Comparison, ExprKind as K, TypeName};
use crate::epl::{Problem, Result, Span, refuse};
use crate::expr::calendar::{DateFormat, parse_iso};
use crate::expr::operators::Empty;
use crate::expr::regex::Regex;
use crate::expr::{Expr, Function, Type, Value, operators};
use crate::plan::Planner;
use crate::plan::model::Answer;
use crate::plan::scope::{Scope, Typed};

/// With more constants than this, `in` searches a set instead of comparing with each.
const SHORT_LIST: usize = 8;

fn negate_if(negated: bool, condition: Expr) -> Expr {
    if negated { Expr::Not(condition.into()).folded() } else { condition }
}

fn check_order(op: Comparison, ty: &Type, span: Span) -> Result<()> {
    if !op.is_equality() && !ty.is_numeric() && !matches!(ty, Type::Text | Type::Null) {
        let problem = Problem::new(span, format!("only numbers and strings have an order, and this is {ty}"));
        return Err(if *ty == Type::Any { problem.help("give it a type with cast(…, type)") } else { problem });
    }
    Ok(())
}

fn comparison(op: Comparison, left: Typed, right: Typed, span: Span) -> Result<Expr> {
    let (mut pair, ty) = unify(vec![left, right], span)?;
    check_order(op, &ty, span)?;
    let (right, left) = (pair.remove(1), pair.remove(0));
    // With the constant on the right, filters have one form for the column kernels and the indexes to know.
    Ok(if left.as_const().is_some() {
        Expr::compare(op.mirrored(), right, left)
    } else {
        Expr::compare(op, left, right)
    })
}

impl Planner<'_> {
    pub(super) fn operation(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let span = expr.span;
        let condition = match &expr.kind {
            K::Null => return Ok((Expr::NULL, Type::Null)),
            K::Int(value) => return Ok((Expr::constant(*value), Type::Int)),
            K::Long(value) => return Ok((Expr::constant(*value), Type::Long)),
            K::Float(value) => return Ok((Expr::constant(*value), Type::Float)),
            K::Double(value) => return Ok((Expr::constant(*value), Type::Double)),
            K::Text(value) => return Ok((Expr::constant(value.as_str()), Type::Text)),
            K::Bool(value) => Expr::constant(*value),
            K::Not(inner) => negate_if(true, self.condition(inner, scope)?),
            K::And(parts) => Expr::And(self.conditions(parts, scope)?).folded(),
            K::Or(parts) => Expr::Or(self.conditions(parts, scope)?).folded(),
            K::Compare(op, left, right) => self.compare(*op, left, right, scope, span)?,
            K::In { value, among, negated } => negate_if(*negated, self.membership(value, among, scope, span)?),
            K::Quantified { value, op, all, among } => self.quantified(value, *op, *all, among, scope, span)?,
            K::Range { value, bounds, closed, negated } => {
                operators::range(*closed, *negated, false).of(self.range_parts(value, bounds, scope, span)?)
            }
            K::Like { value, pattern, escape, negated } => {
                negate_if(*negated, self.like(value, pattern, escape.as_deref(), scope)?)
            }
            K::Regexp { value, pattern, negated } => {
                negate_if(*negated, self.text_match(value, pattern, scope, "regexp", Regex::whole)?)
            }
            K::Exists(select) => self.exists(select, scope)?,
            _ => return self.computation(expr, scope),
        };
        Ok((condition, Type::Bool))
    }

    fn computation(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let span = expr.span;
        match &expr.kind {
            K::Negate(inner) => {
                let value = self.number(inner, scope)?;
                arithmetic(Arithmetic::Multiply, (Expr::constant(-1), Type::Int), value, span)
            }
            K::Arithmetic(op, left, right) => arithmetic(*op, self.bind(left, scope)?, self.bind(right, scope)?, span),
            K::Concat(parts) => {
                let text = |part| Ok(self.bind_as(part, scope, "a string", |ty| *ty == Type::Text)?.0);
                Ok((operators::concatenation().of(parts.iter().map(text).collect::<Result<_>>()?), Type::Text))
            }
            K::Case { subject, arms, otherwise } => {
                self.case(subject.as_deref(), arms, otherwise.as_deref(), scope, span)
            }
            K::Cast { value, to, format } => self.cast(value, to, format.as_deref(), scope),
            K::Array(items) => {
                let items = self.bind_all(items, scope)?;
                let mixed = || (items.iter().map(|item| coerce(item.clone(), &Type::Any)).collect(), Type::Any);
                let (items, ty) = unify(items.clone(), span).unwrap_or_else(|_| mixed());
                Ok((Expr::New(None, items).folded(), ty.list()))
            }
            K::NewArray { of, size, items } => self.new_array(of, size.as_deref(), items, scope),
            K::New(fields) => {
                let field = |(name, value): &(ast::Name, _)| Ok((name.clone(), self.bind(value, scope)?));
                let (row, ty) = crate::plan::insert::record("", fields.iter().map(field).collect::<Result<_>>()?)?;
                Ok((row, Type::Event(ty)))
            }
            K::Period(_) => {
                let period = self.duration(expr, scope)?;
                let seconds = Function::new("seconds", |args| {
                    Some((args[0].as_double()? * 2_592_000.0 + args[1].as_double()? / 1000.0).into())
                });
                Ok((seconds.of(vec![period.months, period.millis]), Type::Double))
            }
            K::Subquery(select) => self.scalar_subquery(select, scope),
            K::Lambda(..) => {
                refuse!(span, "a lambda can only be the argument of a method such as `where` or `selectFrom`")
            }
            _ => refuse!(span, "`{expr}` is not a value here"),
        }
    }

    fn conditions(&mut self, parts: &[ast::Expr], scope: &Scope) -> Result<Vec<Expr>> {
        parts.iter().map(|part| self.condition(part, scope)).collect()
    }

    fn compare(
        &mut self,
        op: Comparison,
        left: &ast::Expr,
        right: &ast::Expr,
        scope: &Scope,
        span: Span,
    ) -> Result<Expr> {
        if matches!(op, Comparison::Equal | Comparison::NotEqual) && matches!(right.kind, K::Null) {
            self.warn(span, "a comparison with null is never true", "use `is null` or `is not null`");
        }
        comparison(op, self.bind(left, scope)?, self.bind(right, scope)?, span)
    }

    fn membership(&mut self, value: &ast::Expr, among: &Among, scope: &Scope, span: Span) -> Result<Expr> {
        let items = match among {
            Among::Subquery(select) => return self.in_subquery(value, select, scope),
            Among::List(items) if items.is_empty() => refuse!(span, "`in` needs at least one value"),
            Among::List(items) => items,
        };
        let (mut args, spread) = self.comparands(value, items, scope, span)?;
        if spread.contains(&true) {
            return Ok(operators::quantified(Comparison::Equal, false, spread, Empty::Decides).of(args));
        }
        let (value, items) = (args.remove(0), args);
        let constants: Option<Vec<Value>> =
            items.iter().map(|item| item.as_const().filter(|item| !item.is_null()).cloned()).collect();
        Ok(match constants {
            Some(set) if set.len() > SHORT_LIST => operators::member_of(set).of(vec![value]),
            _ if items.len() > SHORT_LIST || value.children().iter().any(|child| !child.children().is_empty()) => {
                operators::quantified(Comparison::Equal, false, spread, Empty::Decides)
                    .of([vec![value], items].concat())
            }
            _ => {
                let mut tests: Vec<_> =
                    items.into_iter().map(|item| Expr::compare(Comparison::Equal, value.clone(), item)).collect();
                if tests.len() == 1 { tests.remove(0) } else { Expr::Or(tests).folded() }
            }
        })
    }

    /// A value and what it is compared with, in one type, and which of the latter are collections.
    fn comparands(
        &mut self,
        value: &ast::Expr,
        items: &[ast::Expr],
        scope: &Scope,
        span: Span,
    ) -> Result<(Vec<Expr>, Vec<bool>)> {
        let value = self.bind_as(value, scope, "a single value", |ty| !matches!(ty, Type::List(_) | Type::Map))?;
        let items = self.bind_all(items, scope)?;
        spread_comparands(value, items, span).map(|(args, spread, _)| (args, spread))
    }

    fn quantified(
        &mut self,
        value: &ast::Expr,
        op: Comparison,
        all: bool,
        among: &Among,
        scope: &Scope,
        span: Span,
    ) -> Result<Expr> {
        let items = match among {
            Among::List(items) => self.bind_all(items, scope)?,
            Among::Subquery(select) => {
                vec![self.list_subquery(select, scope, Answer::ListOrNull)?]
            }
        };
        let (args, spread, ty) = spread_comparands(self.bind(value, scope)?, items, span)?;
        check_order(op, &ty, span)?;
        Ok(operators::quantified(
            op,
            all,
            spread,
            if matches!(among, Among::Subquery(_)) { Empty::OfSubquery } else { Empty::Unknown },
        )
        .of(args))
    }

    fn range_parts(
        &mut self,
        value: &ast::Expr,
        bounds: &[ast::Expr; 2],
        scope: &Scope,
        span: Span,
    ) -> Result<Vec<Expr>> {
        let parts = vec![self.bind(value, scope)?, self.bind(&bounds[0], scope)?, self.bind(&bounds[1], scope)?];
        let (parts, ty) = unify(parts, span)?;
        check_order(Comparison::Less, &ty, span)?;
        Ok(parts)
    }

    /// The `where` of a subquery or a trigger. Esper answers its correlated ranges from an index.
    pub(in crate::plan) fn search_condition(
        &mut self,
        expr: Option<&ast::Expr>,
        scope: &Scope,
    ) -> Result<Option<Expr>> {
        let Some(expr) = expr else { return Ok(None) };
        let K::And(parts) = &expr.kind else { return self.search_term(expr, scope).map(Some) };
        let terms = parts.iter().map(|part| self.search_term(part, scope)).collect::<Result<_>>()?;
        Ok(Some(Expr::And(terms).folded()))
    }

    fn search_term(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Expr> {
        let K::Range { value, bounds, closed, negated: true } = &expr.kind else { return self.condition(expr, scope) };
        let parts = self.range_parts(value, bounds, scope, expr.span)?;
        let [value, low, high] = [0, 1, 2].map(|at| parts[at].reads());
        let correlated =
            (low.streams | high.streams) & !value.streams != 0 && !value.nothing() || low.outer || high.outer;
        Ok(operators::range(*closed, true, correlated).of(parts))
    }

    fn like(
        &mut self,
        value: &ast::Expr,
        pattern: &ast::Expr,
        escape: Option<&ast::Expr>,
        scope: &Scope,
    ) -> Result<Expr> {
        let escape = escape.map(|escape| self.constant_text(escape)).transpose()?;
        let escape = escape.and_then(|text| text.chars().next()).unwrap_or('\\');
        self.text_match(value, pattern, scope, &format!("like {escape}"), move |pattern| Regex::like(pattern, escape))
    }

    pub(super) fn text_match(
        &mut self,
        value: &ast::Expr,
        pattern: &ast::Expr,
        scope: &Scope,
        name: &str,
        compile: impl Fn(&str) -> std::result::Result<Regex, String> + Send + Sync + 'static,
    ) -> Result<Expr> {
        let value = self.bind_as(value, scope, "a string or a number", |ty| *ty == Type::Text || ty.is_numeric())?;
        let text = coerce(value, &Type::Text);
        let source = self.bind_as(pattern, scope, "a string", |ty| *ty == Type::Text)?.0;
        if let Some(source) = source.as_const().and_then(Value::as_text) {
            let regex = compile(source).map_err(|cause| invalid_regex(pattern.span, &cause))?;
            return Ok(Expr::Match(text.into(), Arc::new(regex)).folded());
        }
        let matches =
            move |args: &[Value]| compile(args[1].as_text()?).ok()?.is_match(args[0].as_text()?).map(Value::Bool);
        Ok(Function::new(name, matches).of(vec![text, source]))
    }

    fn case(
        &mut self,
        subject: Option<&ast::Expr>,
        arms: &[(ast::Expr, ast::Expr)],
        otherwise: Option<&ast::Expr>,
        scope: &Scope,
        span: Span,
    ) -> Result<Typed> {
        let mut tests = Vec::new();
        for (when, _) in arms {
            tests.push(match subject {
                Some(subject) => {
                    comparison(Comparison::Is, self.bind(subject, scope)?, self.bind(when, scope)?, when.span)?
                }
                None => self.condition(when, scope)?,
            });
        }
        let results = arms.iter().map(|(_, then)| then).chain(otherwise).map(|result| self.bind(result, scope));
        let (results, ty) = unify(results.collect::<Result<_>>()?, span)?;
        let mut tests = tests.into_iter();
        Ok((
            Expr::Case(results.into_iter().flat_map(|result| tests.next().into_iter().chain([result])).collect())
                .folded(),
            ty,
        ))
    }

    fn cast(&mut self, value: &ast::Expr, to: &TypeName, format: Option<&ast::Expr>, scope: &Scope) -> Result<Typed> {
        let (expr, from) = self.bind(value, scope)?;
        if let Some(format) = format {
            if from != Type::Text {
                refuse!(value.span, "`dateformat` reads a string, but this is {from}");
            }
            let pattern = self.bind_as(format, scope, "a string", |ty| *ty == Type::Text)?.0;
            if let Some(pattern) = pattern.as_const().and_then(Value::as_text).filter(|pattern| *pattern != "iso") {
                DateFormat::new(pattern).map_err(|cause| Problem::new(format.span, cause))?;
            }
            let parse = Function::new("dateformat", |args| match (args[0].as_text()?, args[1].as_text()?) {
                (text, "iso") => parse_iso(text).map(Value::Long),
                (text, pattern) => DateFormat::new(pattern).ok()?.parse(text).map(Value::Long),
            });
            return Ok((parse.of(vec![expr, pattern]), Type::Long));
        }
        let ty = self.type_named(to)?;
        let cast = if to.name.is("char") || to.name.is("character") {
            Function::new("char", |args| Some(args[0].as_text()?.chars().next()?.to_string().into()))
                .of(vec![expr.clone()])
        } else {
            Expr::Cast(expr.clone().into(), ty.clone()).folded()
        };
        if let (Some(text), Some(Value::Null)) = (expr.as_const().and_then(Value::as_text), cast.as_const()) {
            refuse!(value.span, "'{text}' cannot be read as {ty}");
        }
        Ok((if from == ty && ty != Type::Text { expr } else { cast }, ty))
    }

    fn new_array(
        &mut self,
        of: &TypeName,
        size: Option<&ast::Expr>,
        items: &[ast::Expr],
        scope: &Scope,
    ) -> Result<Typed> {
        let ty = self.type_named(of)?;
        let Some(size) = size else {
            let item = |item: &ast::Expr| assign(self.bind(item, scope)?, &ty, item.span, "an element");
            return Ok((Expr::New(None, items.iter().map(item).collect::<Result<_>>()?).folded(), ty.list()));
        };
        let primitive = of.name.text.starts_with(char::is_lowercase) && ty != Type::Text;
        let zero = if ty == Type::Bool { Value::Bool(false) } else { operators::cast(&Value::Int(0), &ty) };
        let filled = Function::new("new array", |args| {
            let size = args[0].as_index().filter(|&size| size <= operators::MAX_MADE / size_of::<Value>())?;
            Some(Value::list(std::iter::repeat_n(args[1].clone(), size)))
        });
        Ok((filled.of(vec![self.whole_number(size, scope)?, Expr::constant(primitive.then_some(zero))]), ty.list()))
    }
}

pub(in crate::plan) fn invalid_regex(span: Span, cause: &str) -> Box<Problem> {
    Problem::new(span, format!("this regular expression is not valid: {cause}"))
        .help("in an ordinary string a backslash must be doubled; in a raw one, r'…', it need not")
}

fn spread_comparands(value: Typed, items: Vec<Typed>, span: Span) -> Result<(Vec<Expr>, Vec<bool>, Type)> {
    let element = |ty: &Type| if *ty == Type::Map { Type::Any } else { ty.element().unwrap_or(ty).clone() };
    let types = std::iter::once(value.1.clone()).chain(items.iter().map(|(_, ty)| element(ty)));
    let (_, common) = unify(types.map(|ty| (Expr::NULL, ty)).collect(), span)?;
    let spread: Vec<_> = items.iter().map(|(_, ty)| matches!(ty, Type::List(_) | Type::Map)).collect();
    // The comparison widens the elements of a collection itself.
    let items =
        items.into_iter().zip(&spread).map(|(item, spread)| if *spread { item.0 } else { coerce(item, &common) });
    Ok((std::iter::once(coerce(value, &common)).chain(items).collect(), spread, common))
}

pub(in crate::plan) fn arithmetic(op: Arithmetic, left: Typed, right: Typed, span: Span) -> Result<Typed> {
    let bitwise = matches!(op, Arithmetic::BitAnd | Arithmetic::BitOr | Arithmetic::BitXor);
    let fits =
        |ty: &Type| if bitwise { (ty.is_whole() || *ty == Type::Bool) && left.1 == right.1 } else { ty.is_numeric() };
    let Some(common) = left.1.common(&right.1).filter(|_| fits(&left.1) && fits(&right.1)) else {
        let problem = Problem::new(span, format!("`{}` does not apply to {} and {}", op.symbol(), left.1, right.1));
        return Err(if op == Arithmetic::Add && left.1 == Type::Text {
            problem.help("join strings with `||`")
        } else {
            problem
        });
    };
    let ty = match common {
        _ if op == Arithmetic::Divide => Type::Double,
        Type::Byte | Type::Short if !bitwise => Type::Int,
        ty => ty,
    };
    Ok((Expr::Arithmetic(op, [coerce(left, &ty), coerce(right, &ty)].into()).folded(), ty))
}
