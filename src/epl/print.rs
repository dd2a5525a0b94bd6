//! Prints an expression as Esper does, which is the name of a column that has no alias.

use std::fmt::{Display, Formatter, Result};

use super::ast::{AGGREGATES, Among, Arithmetic, Call, Comparison, Expr, ExprKind, Item, Select, Unit};

/// What a subquery with no column to be named after prints as. The planner gives it its number.
pub(crate) const UNNAMED_SUBQUERY: &str = "subselect_#";

fn is_aggregate(name: &str) -> bool {
    AGGREGATES.contains(&name)
}

impl Arithmetic {
    pub fn symbol(self) -> &'static str {
        ["+", "-", "*", "/", "%", "&", "|", "^"][self as usize]
    }
}

impl Comparison {
    pub fn symbol(self) -> &'static str {
        ["=", "!=", "<", "<=", ">", ">=", " is ", " is not "][self as usize]
    }
}

impl Unit {
    fn word(self) -> &'static str {
        ["years", "months", "weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds"]
            [self as usize]
    }
}

impl Expr {
    fn precedence(&self) -> u8 {
        use ExprKind as K;
        match &self.kind {
            K::Call(call)
                if call.target.is_none()
                    && is_aggregate(&call.name.lower())
                    && (call.args.len() < 2 || !(call.name.is("min") || call.name.is("max"))) =>
            {
                0
            }
            K::Case { .. } => 1,
            K::Or(_) => 2,
            K::And(_) => 3,
            K::Arithmetic(Arithmetic::BitAnd | Arithmetic::BitOr | Arithmetic::BitXor, ..) => 4,
            K::Not(_) => 5,
            K::Compare(Comparison::Equal | Comparison::NotEqual | Comparison::Is | Comparison::IsNot, ..) => 6,
            K::Quantified { op: Comparison::Equal | Comparison::NotEqual, .. } => 6,
            K::Compare(..) | K::In { .. } | K::Quantified { .. } | K::Range { .. } => 7,
            K::Like { .. } | K::Regexp { .. } => 7,
            K::Concat(_) => 8,
            K::Arithmetic(Arithmetic::Add | Arithmetic::Subtract, ..) => 9,
            K::Arithmetic(..) | K::Negate(_) => 10,
            _ => 11,
        }
    }
}

/// Expressions with a separator, each in parentheses if it binds less tightly than the given precedence.
struct Joined<'a>(&'a [Expr], &'a str, u8);

impl Display for Joined<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        for (at, expr) in self.0.iter().enumerate() {
            f.write_str(if at == 0 { "" } else { self.1 })?;
            if expr.precedence() < self.2 { write!(f, "({expr})") } else { write!(f, "{expr}") }?;
        }
        Ok(())
    }
}

fn before_dot(expr: &Expr) -> Joined<'_> {
    Joined(std::slice::from_ref(expr), "", if matches!(expr.kind, ExprKind::Call(_)) { 0 } else { 11 })
}

fn commas(exprs: &[Expr]) -> Joined<'_> {
    Joined(exprs, ",", 0)
}

/// A subquery goes by the name of its first column.
impl Display for Select {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self.items.first() {
            Some(Item { alias: Some(alias), .. }) => alias.fmt(f),
            Some(Item { value: Expr { kind: ExprKind::Star(_), .. }, .. }) => f.write_str(UNNAMED_SUBQUERY),
            first => first.map_or(Ok(()), |item| item.value.fmt(f)),
        }
    }
}

impl Display for Call {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let name = self.name.lower();
        let args = &self.args;
        let (distinct, listed) = (if self.distinct { "distinct " } else { "" }, commas(args));
        match (&self.target, name.as_str(), &args[..]) {
            (Some(target), ..) => write!(f, "{}.{}({listed})", before_dot(target), self.name),
            (_, "prev", [value]) => write!(f, "prev(1,{value})"),
            (_, "prevtail", [value]) => write!(f, "prevtail(0,{value})"),
            (_, "leaving", []) => f.write_str("leaving(*)"),
            (_, "fmax" | "maxever" | "fmaxever", _) => write!(f, "max({distinct}{listed})"),
            (_, "fmin" | "minever" | "fminever", _) => write!(f, "min({distinct}{listed})"),
            (_, _, [Expr { kind: ExprKind::Text(key), .. }]) if !is_aggregate(&name) => {
                write!(f, "{}('{key}')", self.name)
            }
            _ => write!(f, "{}({distinct}{listed})", if is_aggregate(&name) { &name } else { &self.name.text }),
        }
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        use ExprKind as K;
        let level = self.precedence();
        let inner = |expr| Joined(std::slice::from_ref(expr), "", level);
        let not = |negated: &bool| if *negated { " not" } else { "" };
        match &self.kind {
            K::Null => f.write_str("null"),
            K::Bool(value) => write!(f, "{value}"),
            K::Int(value) => write!(f, "{value}"),
            K::Long(value) => write!(f, "{value}"),
            K::Float(value) => write!(f, "{value:?}"),
            K::Double(value) => write!(f, "{value:?}"),
            K::Text(value) => write!(f, "\"{value}\""),
            K::Name(name) if name.is("current_timestamp") => f.write_str("current_timestamp()"),
            K::Name(name) => write!(f, "{name}"),
            K::Member(of, name) => write!(f, "{}.{name}", before_dot(of)),
            K::Index(of, at) => write!(f, "{}[{}]", inner(of), commas(at)),
            K::Dynamic(of) => write!(f, "{of}?"),
            K::Call(call) => call.fmt(f),
            K::Not(value) => write!(f, "not {}", inner(value)),
            K::Negate(value) => write!(f, "-1*{}", inner(value)),
            K::Arithmetic(op, left, right) => write!(f, "{}{}{}", inner(left), op.symbol(), inner(right)),
            K::Compare(op, left, right) => write!(f, "{}{}{}", inner(left), op.symbol(), inner(right)),
            K::And(parts) => Joined(parts, " and ", level).fmt(f),
            K::Or(parts) => Joined(parts, " or ", level).fmt(f),
            K::Concat(parts) => Joined(parts, "||", level).fmt(f),
            K::In { among: Among::Subquery(select), .. } | K::Quantified { among: Among::Subquery(select), .. } => {
                select.fmt(f)
            }
            K::In { value, among: Among::List(items), negated } => {
                write!(f, "{}{} in ({})", inner(value), not(negated), Joined(items, ",", level))
            }
            K::Quantified { value, op, all, among: Among::List(items) } => {
                write!(
                    f,
                    "{}{}{}({})",
                    inner(value),
                    op.symbol(),
                    if *all { "all" } else { "any" },
                    Joined(items, ",", level)
                )
            }
            K::Range { value, bounds, closed: [true, true], negated } => {
                write!(f, "{}{} between {}", inner(value), not(negated), Joined(&bounds[..], " and ", level))
            }
            K::Range { value, bounds, closed, .. } => {
                let (open, close) = (if closed[0] { '[' } else { '(' }, if closed[1] { ']' } else { ')' });
                write!(f, "{} in {open}{}{close}", inner(value), Joined(&bounds[..], ":", level))
            }
            K::Like { value, pattern, escape, negated } => {
                write!(f, "{}{} like {}", inner(value), not(negated), inner(pattern))?;
                escape.iter().try_for_each(|escape| write!(f, " escape {escape}"))
            }
            K::Regexp { value, pattern, negated } => {
                write!(f, "{}{} regexp {}", inner(value), not(negated), inner(pattern))
            }
            K::Case { subject, arms, otherwise } => {
                f.write_str("case")?;
                subject.iter().try_for_each(|subject| write!(f, " {subject}"))?;
                arms.iter().try_for_each(|(when, then)| write!(f, " when {when} then {then}"))?;
                otherwise.iter().try_for_each(|otherwise| write!(f, " else {otherwise}"))?;
                f.write_str(" end")
            }
            K::Cast { value, to, format } => {
                write!(f, "cast({value},{}{}", to.name, "[]".repeat(to.dimensions))?;
                format.iter().try_for_each(|format| write!(f, ",dateformat:{format}"))?;
                f.write_str(")")
            }
            K::Array(items) => write!(f, "{{{}}}", commas(items)),
            K::NewArray { of, size: Some(size), .. } => write!(f, "new {}[{size}]", of.name),
            K::NewArray { of, items, .. } => write!(f, "new {}[] {{{}}}", of.name, commas(items)),
            K::New(fields) => {
                let field = |(name, value): &(_, Expr)| match value.to_string() {
                    text if text == format!("{name}") => text,
                    text => format!("{name}={text}"),
                };
                write!(f, "new{{{}}}", fields.iter().map(field).collect::<Vec<_>>().join(","))
            }
            K::Period(parts) => {
                let parts: Vec<_> = parts.iter().map(|(count, unit)| format!("{count} {}", unit.word())).collect();
                f.write_str(&parts.join(" "))
            }
            K::Subquery(select) => select.fmt(f),
            K::Exists(_) => f.write_str(UNNAMED_SUBQUERY),
            K::Star(Some(stream)) => write!(f, "{stream}.*"),
            K::Star(None) | K::Cron(_) => f.write_str("*"),
            K::Named(name, value) => write!(f, "{name}:{value}"),
            K::Lambda(..) => Ok(()),
            K::Ordered { value, descending } => write!(f, "{value}{}", if *descending { " desc" } else { "" }),
            K::Tuple(items) => write!(f, "({})", commas(items)),
        }
    }
}
