//! Prints an expression as Esper does, which is the name of a column that has no alias.

use std::fmt::{Display, Formatter, Result};

use super::ast::{Among, Arithmetic, Comparison, Expr, ExprKind, Unit};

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
            K::Lambda(..) => 0,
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

fn commas(exprs: &[Expr]) -> Joined<'_> {
    Joined(exprs, ",", 0)
}

impl Display for Among {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Among::List(items) => write!(f, "({})", commas(items)),
            Among::Subquery(select) => write!(f, "(subquery at {})", select.span.start),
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
            K::Long(value) => write!(f, "{value}L"),
            K::Float(value) => write!(f, "{value:?}f"),
            K::Double(value) => write!(f, "{value:?}d"),
            K::Text(value) => write!(f, "\"{value}\""),
            K::Name(name) if name.is("current_timestamp") => f.write_str("current_timestamp()"),
            K::Name(name) => write!(f, "{name}"),
            K::Member(of, name) => write!(f, "{}.{name}", inner(of)),
            K::Index(of, at) => write!(f, "{}[{}]", inner(of), commas(at)),
            K::Dynamic(of) => write!(f, "{of}?"),
            K::Call(call) => {
                match &call.target {
                    Some(target) => write!(f, "{}.{}", inner(target), call.name)?,
                    None if call.name.text.chars().all(|c| !c.is_lowercase()) => f.write_str(&call.name.lower())?,
                    None => f.write_str(&call.name.text)?,
                }
                write!(f, "({}{})", if call.distinct { "distinct " } else { "" }, commas(&call.args))
            }
            K::Not(value) => write!(f, "not {}", inner(value)),
            K::Negate(value) => write!(f, "-1*{}", inner(value)),
            K::Arithmetic(op, left, right) => {
                write!(f, "{}{}{}", inner(left), op.symbol(), Joined(std::slice::from_ref(right), "", level + 1))
            }
            K::Compare(op, left, right) => write!(f, "{}{}{}", inner(left), op.symbol(), inner(right)),
            K::And(parts) => Joined(parts, " and ", level).fmt(f),
            K::Or(parts) => Joined(parts, " or ", level).fmt(f),
            K::Concat(parts) => Joined(parts, "||", level).fmt(f),
            K::In { value, among, negated } => write!(f, "{}{} in {among}", inner(value), not(negated)),
            K::Quantified { value, op, all, among } => {
                write!(f, "{}{}{}{among}", inner(value), op.symbol(), if *all { "all" } else { "any" })
            }
            K::Range { value, bounds, closed: [true, true], negated } => {
                write!(f, "{}{} between {}", inner(value), not(negated), Joined(&bounds[..], " and ", level))
            }
            K::Range { value, bounds, closed, negated } => {
                let (open, close) = (if closed[0] { '[' } else { '(' }, if closed[1] { ']' } else { ')' });
                write!(f, "{}{} in {open}{}{close}", inner(value), not(negated), Joined(&bounds[..], ":", level))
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
            K::Subquery(select) | K::Exists(select) => write!(f, "(subquery at {})", select.span.start),
            K::Star(Some(stream)) => write!(f, "{stream}.*"),
            K::Star(None) | K::Cron(_) => f.write_str("*"),
            K::Named(name, value) => write!(f, "{name}:{value}"),
            K::Lambda(names, body) => {
                let names: Vec<_> = names.iter().map(|name| name.text.as_str()).collect();
                match names[..] {
                    [name] => write!(f, "{name} => {body}"),
                    _ => write!(f, "({}) => {body}", names.join(",")),
                }
            }
            K::Ordered { value, descending } => write!(f, "{value}{}", if *descending { " desc" } else { "" }),
            K::Tuple(items) => write!(f, "({})", commas(items)),
        }
    }
}
