//! The grammar of expressions, from the loosest operator to the tightest.

use super::Parser;
use crate::epl::ast::{Among, Arithmetic, Call, Comparison, Cron, Expr, ExprKind as K, Name, TypeName, Unit};
use crate::epl::lexer::Token;
use crate::epl::{Result, Span, refuse};

const UNITS: [(&[&str], Unit); 9] = [
    (&["year", "years"], Unit::Years),
    (&["month", "months"], Unit::Months),
    (&["week", "weeks"], Unit::Weeks),
    (&["day", "days"], Unit::Days),
    (&["hour", "hours"], Unit::Hours),
    (&["min", "minute", "minutes"], Unit::Minutes),
    (&["sec", "second", "seconds"], Unit::Seconds),
    (&["msec", "millisecond", "milliseconds"], Unit::Milliseconds),
    (&["usec", "microsecond", "microseconds"], Unit::Microseconds),
];

/// The operators that bind more tightly than comparisons.
const PRODUCTS: [(&str, Arithmetic); 3] =
    [("*", Arithmetic::Multiply), ("/", Arithmetic::Divide), ("%", Arithmetic::Remainder)];
const SUMS: [(&str, Arithmetic); 2] = [("+", Arithmetic::Add), ("-", Arithmetic::Subtract)];
const BITS: [(&str, Arithmetic); 3] = [("&", Arithmetic::BitAnd), ("|", Arithmetic::BitOr), ("^", Arithmetic::BitXor)];

type Rule<'a> = fn(&mut Parser<'a>) -> Result<Expr>;

impl<'a> Parser<'a> {
    pub(super) fn expression(&mut self) -> Result<Expr> {
        self.nested(|p| p.chain("or", K::Or, |p| p.chain("and", K::And, |p| p.operators(&BITS, Self::negation))))
    }

    pub(super) fn node(&self, start: Span, kind: K) -> Expr {
        Expr { kind, span: self.since(start) }
    }

    fn chain(&mut self, operator: &'static str, make: fn(Vec<Expr>) -> K, operand: Rule<'a>) -> Result<Expr> {
        let start = self.span();
        let mut parts = self.separated(operator, operand)?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { self.node(start, make(parts)) })
    }

    fn operators(&mut self, operators: &[(&'static str, Arithmetic)], operand: Rule<'a>) -> Result<Expr> {
        let (start, depth) = (self.span(), self.depth);
        let mut left = operand(self)?;
        while let Some(op) = self.eat_one_of(operators) {
            self.deepen()?;
            let right = operand(self)?;
            left = self.node(start, K::Arithmetic(op, left.into(), right.into()));
        }
        self.depth = depth;
        Ok(left)
    }

    fn negation(&mut self) -> Result<Expr> {
        let start = self.span();
        if self.eat("not") {
            let value = self.nested(Self::negation)?;
            return Ok(self.node(start, K::Not(value.into())));
        }
        let equalities = [("=", Comparison::Equal), ("!=", Comparison::NotEqual), ("<>", Comparison::NotEqual)];
        let depth = self.depth;
        let mut left = self.relation()?;
        loop {
            let op = match self.eat_one_of(&equalities) {
                Some(op) => op,
                None if self.eat_all(&["is", "not"]) => Comparison::IsNot,
                None if self.eat("is") => Comparison::Is,
                None => break,
            };
            left = self.comparison(left, op, Self::relation)?;
        }
        self.depth = depth;
        Ok(left)
    }

    fn comparison(&mut self, left: Expr, op: Comparison, operand: Rule<'a>) -> Result<Expr> {
        self.deepen()?;
        let start = left.span;
        let quantifiers = [("all", true), ("any", false), ("some", false)];
        let kind = match self.is(1, "(").then(|| self.eat_one_of(&quantifiers)).flatten() {
            Some(all) => K::Quantified { value: left.into(), op, all, among: self.among()? },
            None => K::Compare(op, left.into(), operand(self)?.into()),
        };
        Ok(self.node(start, kind))
    }

    fn among(&mut self) -> Result<Among> {
        if self.is(1, "select") {
            return Ok(Among::Subquery(self.subquery()?));
        }
        self.parenthesised(Self::expression).map(Among::List)
    }

    fn relation(&mut self) -> Result<Expr> {
        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let (start, depth) = (self.span(), self.depth);
        let mut left = self.concatenation()?;
        while let Some(op) =
            self.eat_one_of(&[("<", Less), ("<=", LessOrEqual), (">", Greater), (">=", GreaterOrEqual)])
        {
            left = self.comparison(left, op, Self::concatenation)?;
        }
        self.depth = depth;
        let negated = ["in", "between", "like", "regexp"].iter().any(|word| self.is(1, word)) && self.eat("not");
        let kind = if self.eat("in") {
            self.membership(left.into(), negated)?
        } else if self.eat("between") {
            let low = self.concatenation()?;
            self.expect("and")?;
            K::Range { value: left.into(), bounds: [low, self.concatenation()?].into(), closed: [true; 2], negated }
        } else if self.eat("like") {
            let pattern = self.concatenation()?.into();
            K::Like { value: left.into(), pattern, escape: self.after("escape", Self::primary)?.map(Box::new), negated }
        } else if self.eat("regexp") {
            K::Regexp { value: left.into(), pattern: self.concatenation()?.into(), negated }
        } else {
            return Ok(left);
        };
        Ok(self.node(start, kind))
    }

    fn membership(&mut self, value: Box<Expr>, negated: bool) -> Result<K> {
        if self.is(0, "(") && self.is(1, "select") {
            return Ok(K::In { value, among: self.among()?, negated });
        }
        let opening = self.eat_one_of(&[("[", true), ("(", false)]).ok_or_else(|| self.expected("`(`"))?;
        let mut items = self.separated(",", Self::expression)?;
        let high = if items.len() == 1 { self.after(":", Self::expression)? } else { None };
        let closing = self.eat_one_of(&[("]", true), (")", false)]).ok_or_else(|| self.expected("`)`"))?;
        Ok(match high {
            Some(high) => {
                K::Range { value, bounds: [items.remove(0), high].into(), closed: [opening, closing], negated }
            }
            None => K::In { value, among: Among::List(items), negated },
        })
    }

    fn concatenation(&mut self) -> Result<Expr> {
        self.chain("||", K::Concat, |p| p.operators(&SUMS, |p| p.operators(&PRODUCTS, Self::unary)))
    }

    pub(super) fn unary(&mut self) -> Result<Expr> {
        let start = self.span();
        let signed_number = self.token(1).0 == Token::Number;
        if self.is(0, "-") && !signed_number {
            self.at += 1;
            let value = self.nested(Self::unary)?;
            return Ok(self.node(start, K::Negate(value.into())));
        }
        self.eat("+");
        let value = self.postfix()?;
        let Some(unit) = self.unit() else { return Ok(value) };
        let mut parts = vec![(value, unit)];
        while (self.token(0).0 == Token::Number || self.is_free_name(0)) && self.unit_at(1).is_some() {
            let count = self.primary()?;
            parts.extend(self.unit().map(|unit| (count, unit)));
        }
        if !parts.is_sorted_by(|a, b| a.1 < b.1) {
            refuse!(self.since(start), "the parts of a time period go from the largest unit to the smallest");
        }
        Ok(self.node(start, K::Period(parts)))
    }

    fn unit_at(&self, ahead: usize) -> Option<Unit> {
        let spelt = |words: &[&str]| words.iter().any(|word| self.is(ahead, word));
        self.is_name(ahead).then(|| UNITS.iter().find(|(words, _)| spelt(words)).map(|&(_, unit)| unit)).flatten()
    }

    fn unit(&mut self) -> Option<Unit> {
        UNITS.iter().find(|(words, _)| words.iter().any(|word| self.eat(word))).map(|&(_, unit)| unit)
    }

    pub(super) fn postfix(&mut self) -> Result<Expr> {
        let (start, depth) = (self.span(), self.depth);
        let mut value = self.primary()?;
        loop {
            let kind = if self.is(0, ".") && self.is(1, "*") {
                let Some(stream) = value.as_name() else { refuse!(value.span, "only a stream's name can have `.*`") };
                self.at += 2;
                K::Star(Some(stream.clone()))
            } else if self.eat(".") {
                let name = self.name()?;
                if self.is(0, "(") {
                    K::Call(self.call(Some(value), name)?.into())
                } else {
                    K::Member(value.into(), name)
                }
            } else if self.is(0, "[") {
                K::Index(value.into(), self.enclosed(["[", "]"], Self::expression)?)
            } else if self.eat("?") {
                K::Dynamic(value.into())
            } else {
                self.depth = depth;
                return Ok(value);
            };
            self.deepen()?;
            value = self.node(start, kind);
        }
    }

    pub(super) fn primary(&mut self) -> Result<Expr> {
        let start = self.span();
        let kind = if let Token::Text(text) = &self.token(0).0 {
            let kind = K::Text(text.clone());
            self.at += 1;
            kind
        } else if self.token(0).0 == Token::Number || (self.is(0, "-") && self.token(1).0 == Token::Number) {
            self.number()?
        } else if self.is(0, "(") && self.is(1, "select") {
            K::Subquery(self.subquery()?)
        } else if self.is(0, "(") {
            let mut items = self.parenthesised(Self::expression)?;
            if items.len() == 1 { items.remove(0).kind } else { K::Tuple(items) }
        } else if self.is(0, "{") {
            K::Array(self.enclosed(["{", "}"], Self::expression)?)
        } else if let Some(value) = self.eat_one_of(&[("true", true), ("false", false)]) {
            K::Bool(value)
        } else if self.eat("null") {
            K::Null
        } else if self.eat("case") {
            self.case()?
        } else if self.is(0, "new") && (self.is(1, "{") || self.is_free_name(1)) {
            self.construction()?
        } else if self.is(1, "(") && self.is(2, "select") && self.eat("exists") {
            K::Exists(self.subquery()?)
        } else if self.is(1, "(") && self.eat("cast") {
            self.cast()?
        } else if self.is_free_name(0) || (self.is(0, "context") && self.is(1, ".")) || self.is_keyword_function() {
            let name = self.name()?;
            if self.is(0, "(") { K::Call(self.call(None, name)?.into()) } else { K::Name(name) }
        } else if self.is(0, "?") {
            return self.unsupported("substitution parameters are", "write the value, or use a variable");
        } else {
            return Err(self.expected("an expression"));
        };
        Ok(self.node(start, kind))
    }

    fn is_keyword_function(&self) -> bool {
        (self.is(0, "left") || self.is(0, "right")) && self.is(1, "(")
    }

    fn number(&mut self) -> Result<K> {
        let start = self.span();
        let sign = if self.eat("-") { "-" } else { "" };
        let written = self.written(0).to_ascii_lowercase().replace('_', "");
        self.at += 1;
        let long = written.ends_with('l');
        let whole = |digits: &str, radix| {
            let value = i64::from_str_radix(&format!("{sign}{}", digits.trim_end_matches('l')), radix).ok()?;
            Some(i32::try_from(value).ok().filter(|_| !long).map_or(K::Long(value), K::Int))
        };
        let number = if let Some(digits) = written.strip_prefix("0x") {
            whole(digits, 16)
        } else if let Some(digits) = written.strip_suffix('f') {
            format!("{sign}{digits}").parse().ok().map(K::Float)
        } else if written.contains(['.', 'e', 'd']) {
            format!("{sign}{}", written.trim_end_matches('d')).parse().ok().map(K::Double)
        } else {
            whole(&written, 10)
        };
        let Some(number) = number else { refuse!(self.since(start), "this number is malformed or too large") };
        Ok(number)
    }

    fn case(&mut self) -> Result<K> {
        let subject = if self.is(0, "when") { None } else { Some(self.expression()?.into()) };
        let mut arms = Vec::new();
        self.expect("when")?;
        loop {
            let when = self.expression()?;
            self.expect("then")?;
            arms.push((when, self.expression()?));
            if !self.eat("when") {
                break;
            }
        }
        let otherwise = self.after("else", Self::expression)?.map(Box::new);
        self.expect("end")?;
        Ok(K::Case { subject, arms, otherwise })
    }

    fn cast(&mut self) -> Result<K> {
        self.expect("(")?;
        let value = self.expression()?.into();
        if !self.eat("as") {
            self.expect(",")?;
        }
        let to = self.type_name()?;
        let format = self.after(",", |p| p.expect_all(&["dateformat", ":"]).and_then(|()| p.expression()))?;
        self.expect(")")?;
        Ok(K::Cast { value, to, format: format.map(Box::new) })
    }

    fn construction(&mut self) -> Result<K> {
        self.expect("new")?;
        if self.is(0, "{") {
            let field = |p: &mut Self| {
                let start = p.span();
                let path = p.postfix()?;
                let name = Name { text: path.to_string(), span: start };
                Ok((name, p.after("=", Self::expression)?.unwrap_or(path)))
            };
            return self.enclosed(["{", "}"], field).map(K::New);
        }
        let mut of = self.type_name()?;
        if of.dimensions > 0 {
            of.dimensions -= 1;
            return Ok(K::NewArray { of, size: None, items: self.enclosed(["{", "}"], Self::expression)? });
        }
        if !self.eat("[") {
            return self.unsupported("Java classes are", "build a value with `new { name = value }`");
        }
        let size = Some(self.expression()?.into());
        self.expect("]")?;
        Ok(K::NewArray { of, size, items: Vec::new() })
    }

    pub(super) fn type_name(&mut self) -> Result<TypeName> {
        let mut ty = TypeName { name: self.dotted_name()?, dimensions: 0 };
        if self.eat("<") {
            let mut parameters = self.nested(|p| p.separated(",", Self::type_name))?;
            self.expect(">")?;
            if ["List", "Collection", "Set"].iter().any(|list| ty.name.text.ends_with(list)) {
                ty = parameters.remove(0);
                ty.dimensions += 1;
            }
        }
        while self.eat_all(&["[", "]"]) || self.eat_all(&["[", "primitive", "]"]) {
            ty.dimensions += 1;
        }
        if ty.dimensions > 8 {
            refuse!(self.since(ty.name.span), "an array has at most 8 dimensions");
        }
        Ok(ty)
    }

    /// The arguments of a call whose name has been taken.
    pub(super) fn call(&mut self, target: Option<Expr>, name: Name) -> Result<Call> {
        self.expect("(")?;
        let distinct = self.eat("distinct");
        self.eat("all");
        let args = if self.is(0, ")") { Vec::new() } else { self.separated(",", Self::argument)? };
        self.expect(")")?;
        Ok(Call { target, name, distinct, args })
    }

    pub(super) fn argument(&mut self) -> Result<Expr> {
        let start = self.span();
        let kind = if self.is_name(0) && self.is(1, ":") {
            let name = self.name()?;
            self.at += 1;
            K::Named(name, self.nested(Self::argument)?.into())
        } else if let Some(names) = self.lambda_parameters()? {
            K::Lambda(names, self.expression()?.into())
        } else if self.eat("*") {
            self.after("/", Self::expression)?.map_or(K::Star(None), |step| K::Cron(Cron::Every(step.into())))
        } else if self.is(0, "[") {
            K::Cron(Cron::List(self.nested(|p| p.enclosed(["[", "]"], Self::argument))?))
        } else {
            let value = Box::new(self.expression()?);
            if let Some(descending) = self.eat_one_of(&[("asc", false), ("desc", true)]) {
                K::Ordered { value, descending }
            } else if self.eat(":") {
                K::Cron(Cron::Range(value, self.expression()?.into()))
            } else if self.eat("last") {
                K::Cron(Cron::Last(value))
            } else if self.eat("weekday") {
                K::Cron(Cron::Weekday(value))
            } else {
                return Ok(*value);
            }
        };
        Ok(self.node(start, kind))
    }

    /// `x =>` or `(x, y) =>`, if that comes next.
    pub(super) fn lambda_parameters(&mut self) -> Result<Option<Vec<Name>>> {
        let mut length = 1;
        if self.is(0, "(") {
            while self.is_name(length) || self.is(length, ",") {
                length += 1;
            }
            length += 1;
        }
        if !self.is(length, "=>") && !self.is(length, "->") {
            return Ok(None);
        }
        let names = if length == 1 { vec![self.name()?] } else { self.parenthesised(Self::name)? };
        self.at += 1;
        Ok(Some(names))
    }
}
