//! Binds time periods, the date-time methods, and the relations between intervals.

use super::{arithmetic, coerce};
use crate::epl::ast::{self, Arithmetic, Call, ExprKind as K, Unit};
use crate::epl::{Problem, Result, refuse};
use crate::expr::calendar::{DateFormat, Duration, Part, Period};
use crate::expr::{Expr, Function, Type, Value, interval, operators};
use crate::plan::Planner;
use crate::plan::scope::{Place, Scope, Typed};

const GETTERS: [(&str, Part); 12] = [
    ("getYear", Part::Year),
    ("getMonthOfYear", Part::Month),
    ("getWeekyear", Part::WeekYear),
    ("getDayOfMonth", Part::Day),
    ("getDayOfWeek", Part::DayOfWeek),
    ("getDayOfYear", Part::DayOfYear),
    ("getEra", Part::Era),
    ("getHourOfDay", Part::Hour),
    ("getMinuteOfHour", Part::Minute),
    ("getSecondOfMinute", Part::Second),
    ("getMillisOfSecond", Part::Millisecond),
    ("getWeek", Part::Week),
];

pub(super) const NAMES: [&str; 17] = [
    "getYear",
    "getMonthOfYear",
    "getDayOfMonth",
    "getDayOfWeek",
    "getHourOfDay",
    "getMinuteOfHour",
    "plus",
    "minus",
    "withDate",
    "withTime",
    "withMax",
    "withMin",
    "roundFloor",
    "roundCeiling",
    "roundHalf",
    "format",
    "between",
];

impl Planner<'_> {
    /// A time period, or a number of seconds.
    pub(in crate::plan) fn duration(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Duration> {
        let seconds = [(expr.clone(), Unit::Seconds)];
        let parts = if let K::Period(parts) = &expr.kind { &parts[..] } else { &seconds };
        let mut totals = [const { (Expr::Const(Value::Double(0.0)), Type::Double) }; 2];
        for (count, unit) in parts {
            let factor =
                [12.0, 1.0, 604_800_000.0, 86_400_000.0, 3_600_000.0, 60_000.0, 1000.0, 1.0, 0.001][*unit as usize];
            let count = self.bind_as(count, scope, "a time period or a number of seconds", Type::is_numeric)?;
            let amount = arithmetic(Arithmetic::Multiply, count, (Expr::constant(factor), Type::Double), expr.span)?;
            let total = &mut totals[usize::from(*unit > Unit::Months)];
            *total = arithmetic(Arithmetic::Add, total.clone(), amount, expr.span)?;
        }
        let round = Function::new("round", |args| Some((args[0].as_double()?.round() as i64).into()));
        let [months, millis] = totals.map(|(total, _)| round.clone().of(vec![total]));
        Ok(Duration { months, millis })
    }

    /// A period that may not be empty.
    pub(in crate::plan) fn positive_duration(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Duration> {
        let duration = self.duration(expr, scope)?;
        if duration.fixed().is_some_and(|period| !period.is_positive()) {
            refuse!(expr.span, "this period must be at least 1 msec");
        }
        Ok(duration)
    }

    /// An argument of a date-time method, where a plain number is milliseconds.
    fn offset(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Duration> {
        match expr.kind {
            K::Period(_) => self.duration(expr, scope),
            _ => Ok(Duration { months: Expr::constant(0i64), millis: coerce(self.number(expr, scope)?, &Type::Long) }),
        }
    }

    pub(super) fn date_method(&mut self, time: Expr, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let name = call.name.lower();
        let on_part = |part: Part, body: fn(Part, i64) -> Option<Value>| {
            Function::new(&format!("{name} {part:?}"), move |args| body(part, args[0].as_long()?))
                .of(vec![time.clone()])
        };
        if let (Some(&(_, part)), []) = (GETTERS.iter().find(|(getter, _)| call.name.is(getter)), &call.args[..]) {
            return Ok(Some((on_part(part, |part, time| part.get(time).map(Value::Int)), Type::Int)));
        }
        let result = match (name.as_str(), &call.args[..]) {
            ("get", [part]) => {
                return Ok(Some((on_part(self.part(part)?, |part, time| part.get(time).map(Value::Int)), Type::Int)));
            }
            ("withmax", [part]) => on_part(self.part(part)?, |part, time| part.extreme(time, true).map(Value::Long)),
            ("withmin", [part]) => on_part(self.part(part)?, |part, time| part.extreme(time, false).map(Value::Long)),
            ("roundfloor" | "roundceiling" | "roundhalf", [part]) if self.part(part)? == Part::Week => {
                refuse!(part.span, "a date cannot be rounded to a week")
            }
            ("roundfloor", [part]) => on_part(self.part(part)?, |part, time| part.floor(time).map(Value::Long)),
            ("roundceiling", [part]) => on_part(self.part(part)?, |part, time| part.ceiling(time).map(Value::Long)),
            ("roundhalf", [part]) => on_part(self.part(part)?, |part, time| part.round(time).map(Value::Long)),
            ("set", [part, value]) => {
                let part = self.part(part)?;
                self.with_parts(time, vec![part], std::slice::from_ref(value), scope)?
            }
            ("withdate", [_, _, _]) => {
                self.with_parts(time, vec![Part::Day, Part::Year, Part::Month, Part::Day], &call.args, scope)?
            }
            ("withtime", [_, _, _, _]) => self.with_parts(
                time,
                vec![Part::Hour, Part::Minute, Part::Second, Part::Millisecond],
                &call.args,
                scope,
            )?,
            ("plus" | "minus", [amount]) => self.shifted(time, amount, if name == "plus" { 1 } else { -1 }, scope)?,
            // A date is always a long here, so these change nothing.
            ("tomillisec" | "todate" | "tocalendar" | "gettime" | "gettimeinmillis", []) => time,
            ("format", [] | [_]) => {
                let pattern =
                    call.args.first().map_or(Ok("M/d/yy, h:mm a".to_owned()), |pattern| self.constant_text(pattern))?;
                let format = DateFormat::new(&pattern).map_err(|cause| Problem::new(call.name.span, cause))?;
                let print = Function::new(&format!("format {pattern}"), move |args| {
                    format.format(args[0].as_long()?).map(Value::from)
                });
                return Ok(Some((print.of(vec![time]), Type::Text)));
            }
            ("between", [low, high, flags @ ..]) if flags.is_empty() || flags.len() == 2 => {
                let mut args = vec![
                    time,
                    coerce(self.number(low, scope)?, &Type::Long),
                    coerce(self.number(high, scope)?, &Type::Long),
                ];
                args.extend(flags.iter().map(|flag| self.condition(flag, scope)).collect::<Result<Vec<_>>>()?);
                let ranges = [[false, false], [false, true], [true, false], [true, true]]
                    .map(|closed| operators::range(closed, false, false));
                let between = move |args: &[Value]| {
                    let closed = |at: usize| args.get(at).map_or(Some(true), Value::as_bool).map(usize::from);
                    let ends = match 2 * closed(3)? + closed(4)? {
                        // As in Esper, nothing lies between reversed ends of which just one is included.
                        1 | 2 if args[1] > args[2] && !args[2].is_null() => {
                            return args[0].as_long().map(|_| false.into());
                        }
                        ends => ends,
                    };
                    (!args.iter().any(Value::is_null)).then_some(ranges[ends].call(&args[..3]))
                };
                return Ok(Some((Function::new("date between", between).of(args), Type::Bool)));
            }
            _ => return Ok(None),
        };
        Ok(Some((result, Type::Long)))
    }

    /// Adds a period one unit at a time, as a calendar does. A null count adds nothing.
    fn shifted(&mut self, time: Expr, amount: &ast::Expr, sign: i64, scope: &Scope) -> Result<Expr> {
        let steps: Vec<_> = match &amount.kind {
            K::Period(parts) => {
                parts.iter().map(|part| ast::Expr { kind: K::Period(vec![part.clone()]), span: amount.span }).collect()
            }
            _ => vec![amount.clone()],
        };
        let add = Function::new(&format!("shift {sign}"), move |args| {
            let [months, millis] = [&args[1], &args[2]].map(|count| count.as_long().unwrap_or(0));
            Some(Period { months, millis }.times(sign).after(args[0].as_long()?).into())
        });
        steps.iter().try_fold(time, |time, step| {
            let Duration { months, millis } = self.offset(step, scope)?;
            Ok(add.clone().of(vec![time, months, millis]))
        })
    }

    fn part(&mut self, expr: &ast::Expr) -> Result<Part> {
        let name = self.constant_text(expr)?;
        let known = ["year", "month", "week", "day", "hour", "minute", "second", "millisecond"];
        Part::named(&name)
            .ok_or_else(|| Problem::new(expr.span, format!("a date has no part '{name}'")).suggest(&name, known))
    }

    /// Sets parts of a date in turn; a null leaves its part alone. A part with no value is set to 1 first,
    /// which keeps the old day from spilling into the next month.
    fn with_parts(&mut self, time: Expr, parts: Vec<Part>, values: &[ast::Expr], scope: &Scope) -> Result<Expr> {
        let mut args = vec![time];
        for value in values {
            args.push(self.bind_as(value, scope, "a whole number", |ty| ty.is_whole() || *ty == Type::Null)?.0);
        }
        let name = format!("with {parts:?}");
        let set = move |args: &[Value]| {
            let (time, values) = (args[0].as_long()?, &args[1..]);
            let (cleared, parts) = parts.split_at(parts.len() - values.len());
            let start = cleared.iter().try_fold(time, |time, part| part.set(time, 1))?;
            let value = |part: Part, value: &Value| value.as_long().or_else(|| part.get(time).map(i64::from));
            parts
                .iter()
                .zip(values)
                .try_fold(start, |time, (&part, given)| part.set(time, value(part, given)?))
                .map(Value::Long)
        };
        Ok(Function::new(&name, set).of(args))
    }

    /// The start and end of a time, or of an event whose schema names them.
    pub(super) fn interval_of(&mut self, place: &Place) -> Option<[Expr; 2]> {
        let ends = match &place.ty {
            Type::Long | Type::Int => [place.clone(), place.clone()],
            Type::Event(ty) => {
                let start = ty.start.as_ref()?;
                [self.member(place, start, false)?, self.member(place, ty.end.as_ref().unwrap_or(start), false)?]
            }
            _ => return None,
        };
        Some(ends.map(|end| self.value(&end).0))
    }

    pub(super) fn interval_relation(&mut self, place: &Place, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        let relation = interval::RELATIONS.iter().find(|(name, _)| call.name.is(name));
        let (Some(&(name, counts)), Some((other, limits))) = (relation, call.args.split_first()) else {
            return Ok(None);
        };
        if !counts.contains(&limits.len()) {
            refuse!(call.name.span, "`{}` does not take {} arguments", call.name, call.args.len());
        }
        let other = self.leading(other, scope)?;
        let (Some(first), Some(second)) = (self.interval_of(place), self.interval_of(&other)) else {
            return Err(Problem::new(
                call.name.span,
                format!("`{}` relates two times, or events that have them", call.name),
            )
            .help("declare `starttimestamp` and `endtimestamp` in the schema"));
        };
        let mut args = [first, second].concat();
        for limit in limits {
            let period = self.offset(limit, scope)?;
            let length = Function::new("length", |args| {
                Some(Period { months: args[0].as_long()?, millis: args[1].as_long()? }.after(0).into())
            });
            args.push(length.of(vec![period.months, period.millis]));
        }
        Ok(Some((interval::relation(name).of(args), Type::Bool)))
    }
}
