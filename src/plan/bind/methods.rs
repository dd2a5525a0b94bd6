//! Binds `value.method(…)`, and the methods that EPL borrows from Java.

use super::{coerce, invalid_regex};
use crate::epl::ast::{self, Call, ExprKind as K};
use crate::epl::{Problem, Result, refuse};
use crate::expr::regex::Regex;
use crate::expr::{Expr, Function, Look, Type, Value, java};
use crate::plan::Planner;
use crate::plan::catalog::Space;
use crate::plan::scope::{Place, Scope, Typed};

const CLASSES: [&str; 7] = ["Math", "Integer", "Long", "Float", "Double", "Boolean", "String"];

impl Planner<'_> {
    pub(super) fn method(&mut self, target: &ast::Expr, call: &Call, scope: &Scope) -> Result<Place> {
        if let Some(value) = self.static_method(target, call, scope)? {
            return Ok(value.into());
        }
        let place = match &target.kind {
            K::Subquery(select) => self.subquery_before_dot(select, scope, super::lists::is_list_method(&call.name))?,
            K::Name(name) if let Some(rows) = self.window_as_list(name, &[], scope)? => rows.into(),
            K::Call(filter)
                if filter.target.is_none()
                    && let Some(rows) = self.window_as_list(&filter.name, &filter.args, scope)? =>
            {
                rows.into()
            }
            _ => self.leading(target, scope)?,
        };
        if let Some(ty) = place.ty.event()
            && let ([key], Some((_, Type::Map))) = (&call.args[..], ty.field(&call.name.text))
            && let Some(map) = self.member(&place, &call.name.text, false)
        {
            return self.mapped(&map, key, scope);
        }
        if let Some(result) = self.interval_relation(&place, call, scope)? {
            return Ok(result.into());
        }
        let value = self.value(&place);
        let result = match &value.1 {
            Type::List(_) if let Some(found) = self.sorted_method(&value, call, scope)? => Some(found),
            Type::List(_) => self.list_method(&value, call, scope)?,
            Type::Long => self.date_method(value.0.clone(), call, scope)?,
            Type::Event(_) if let Some(start) = self.interval_of(&place) => {
                self.date_method(start[0].clone(), call, scope)?
            }
            Type::Map | Type::Any | Type::Event(_) => self.map_method(&value, call, scope)?,
            Type::Text => self.regex_method(target, &value, call, scope)?,
            _ => None,
        };
        match result {
            Some(result) => Ok(result.into()),
            None if call.args.iter().any(|arg| matches!(arg.kind, K::Lambda(..))) => {
                let problem = Problem::new(
                    call.name.span,
                    format!("{} has no method `{}` that takes a lambda", value.1, call.name),
                );
                Err(problem.suggest(&call.name.text, super::lists::names()))
            }
            None => {
                let args = [vec![value], self.bind_all(&call.args, scope)?].concat();
                java_method(&call.name.text, call, args).map(Place::from)
            }
        }
    }

    /// `Math.abs(x)` and `Table.keys()`.
    fn static_method(&mut self, target: &ast::Expr, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        if !matches!(target.kind, K::Name(_) | K::Member(..)) {
            return Ok(None);
        }
        let path = target.to_string();
        if call.name.is("keys")
            && let Some(id) = self.find(Space::Table, &path)
        {
            let store = &self.catalog.stores[id];
            let key = store.table().map_or(&[][..], |table| &table.key);
            let ty = if let [only] = key { store.ty.types[*only].clone() } else { Type::Any.list() };
            return Ok(Some((Expr::Table(id, Look::Keys, Vec::new()), ty.list())));
        }
        let class = path.trim_start_matches("java.lang.");
        if scope.known().contains(&path.split('.').next().unwrap_or_default()) {
            return Ok(None);
        }
        if !CLASSES.contains(&class) {
            let foreign = ["java.", "com.", "org."].iter().any(|package| path.starts_with(package));
            if foreign || ["System", "Arrays", "Collections", "Objects", "Character", "UUID", "Thread"].contains(&class)
            {
                return Err(Problem::new(target.span, "Java classes are not supported")
                    .help("use a library function, a method of Math or String, or a declared expression"));
            }
            return Ok(None);
        }
        let (name, args) = (format!("{class}.{}", call.name), self.bind_all(&call.args, scope)?);
        Ok(Some(match name.as_str() {
            "String.format" => {
                (Function::new("format", java::format).of(args.into_iter().map(|(arg, _)| arg).collect()), Type::Text)
            }
            "String.join" if args.len() > 2 => {
                let parts = Expr::New(None, args[1..].iter().map(|(arg, _)| arg.clone()).collect());
                java_method(&name, call, vec![args[0].clone(), (parts, Type::Text.list())])?
            }
            "Math.random" => {
                refuse!(call.name.span, "rules must give the same answers when replayed, so nothing is random")
            }
            _ => java_method(&name, call, args)?,
        }))
    }

    fn map_method(&mut self, (map, ty): &Typed, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        if let (Some(ty), "get", [K::Text(name)]) =
            (ty.event(), &call.name.text[..], &call.args.iter().map(|arg| arg.kind.clone()).collect::<Vec<_>>()[..])
            && let Some((field, ty)) = ty.field(name)
        {
            return Ok(Some((Expr::Member(map.clone().into(), field), ty)));
        }
        type Body = fn(&[Value]) -> Option<Value>;
        let (body, ty): (Body, _) = match (call.name.text.as_str(), call.args.len()) {
            ("get", 1) => (|args| args[0].as_row()?.named(&args[1].to_string()).cloned(), Type::Any),
            ("getOrDefault", 2) => {
                (|args| args[0].as_row()?.named(&args[1].to_string()).or(args.get(2)).cloned(), Type::Any)
            }
            ("containsKey", 1) => {
                (|args| Some(args[0].as_row()?.named(&args[1].to_string()).is_some().into()), Type::Bool)
            }
            ("containsValue", 1) => (|args| Some(args[0].as_row()?.values().contains(&args[1]).into()), Type::Bool),
            ("size", 0) => (|args| Some((args[0].as_row()?.values().len() as i32).into()), Type::Int),
            ("isEmpty", 0) => (|args| Some(args[0].as_row()?.values().is_empty().into()), Type::Bool),
            ("keySet", 0) => (
                |args| Some(Value::list(args[0].as_row()?.names().iter().map(|name| Value::text(name)))),
                Type::Text.list(),
            ),
            ("values", 0) => (|args| Some(Value::list(args[0].as_row()?.values().iter().cloned())), Type::Any.list()),
            _ => return Ok(None),
        };
        let args = [vec![map.clone()], self.keys(&call.args, scope)?].concat();
        Ok(Some((Function::new(&format!("map {}", call.name), body).of(args), ty)))
    }

    /// The methods of a string whose first argument is a regular expression.
    fn regex_method(&mut self, target: &ast::Expr, text: &Typed, call: &Call, scope: &Scope) -> Result<Option<Typed>> {
        type Body = fn(&Regex, &str, Option<&Value>) -> Option<Value>;
        let (body, ty): (Body, _) = match (call.name.text.as_str(), &call.args[..]) {
            ("matches", [pattern]) => {
                return Ok(Some((self.text_match(target, pattern, scope, "regexp", Regex::whole)?, Type::Bool)));
            }
            ("replaceAll", [_, _]) => {
                (|regex, text, with| java::replace(regex, text, with?.as_text()?, usize::MAX), Type::Text)
            }
            ("replaceFirst", [_, _]) => {
                (|regex, text, with| java::replace(regex, text, with?.as_text()?, 1), Type::Text)
            }
            ("split", [_] | [_, _]) => (
                |regex, text, limit| Some(java::split(regex, text, limit.map_or(Some(0), Value::as_long)?)),
                Type::Text.list(),
            ),
            _ => return Ok(None),
        };
        let args = [vec![text.0.clone()], self.keys(&call.args, scope)?].concat();
        let fixed = args[1].as_const().and_then(Value::as_text).map(Regex::anywhere).transpose();
        let fixed = fixed.map_err(|cause| invalid_regex(call.args[0].span, &cause))?;
        let apply = move |args: &[Value]| match &fixed {
            Some(regex) => body(regex, args[0].as_text()?, args.get(2)),
            None => body(&Regex::anywhere(args[1].as_text()?).ok()?, args[0].as_text()?, args.get(2)),
        };
        Ok(Some((Function::new(&call.name.text, apply).of(args), ty)))
    }
}

fn java_method(name: &str, call: &Call, args: Vec<Typed>) -> Result<Typed> {
    let fits = |letters: &str| {
        letters.len() == args.len()
            && letters.chars().zip(&args).all(|(letter, (_, ty))| java::letter_type(letter).accepts(ty))
    };
    let Some(&(_, letters, result, body)) =
        java::METHODS.iter().find(|(known, letters, ..)| *known == name && fits(letters))
    else {
        let is_static = name.contains('.');
        let types: Vec<_> = args.iter().skip(usize::from(!is_static)).map(|(_, ty)| ty.to_string()).collect();
        let owner = if is_static { String::from("there is") } else { format!("{} has", args[0].1) };
        let known =
            java::METHODS.iter().map(|(known, ..)| *known).chain(super::lists::names()).chain(super::dates::NAMES);
        let problem = Problem::new(call.name.span, format!("{owner} no method `{name}({})`", types.join(", ")));
        return Err(problem.suggest(name, known));
    };
    let args = args.into_iter().zip(letters.chars()).map(|(arg, letter)| coerce(arg, &java::letter_type(letter)));
    Ok((Function::new(&format!("{name} {letters}"), body).of(args.collect()), java::letter_type(result)))
}
