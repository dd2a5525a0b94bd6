//! The grammar of a statement's frame: module headers, annotations, and which kind of statement follows.

use super::Parser;
use crate::epl::ast::{Annotation, Body, Declared, Insert, Select, Statement};
use crate::epl::{Result, refuse};

impl Parser<'_> {
    /// Skips `module`, `uses` and `import`: all names are visible to all modules.
    pub(super) fn header(&mut self) -> Result<bool> {
        if !(self.eat("module") || self.eat("uses") || self.eat("import")) {
            return Ok(false);
        }
        self.dotted_name()?;
        self.eat_all(&[".", "*"]);
        Ok(true)
    }

    pub(super) fn statement(&mut self, on_demand: bool) -> Result<Statement> {
        let start = self.span();
        let (mut annotations, mut expressions) = (Vec::new(), Vec::new());
        loop {
            annotations.extend(self.annotations()?);
            if self.is(0, "inlined_class") {
                return self.unsupported("Java classes are", "use a declared expression or a library function");
            }
            if !self.eat("expression") {
                break;
            }
            expressions.push(self.declared()?);
        }
        let context = self.after("context", Self::name)?;
        let body = if on_demand { self.query()? } else { self.continuous()? };
        Ok(Statement { span: self.since(start), annotations, expressions, context, body })
    }

    fn continuous(&mut self) -> Result<Body> {
        if self.eat("create") {
            self.create()
        } else if self.eat("on") {
            self.trigger()
        } else if self.eat_all(&["update", "istream"]) {
            self.update().map(Body::Rewrite)
        } else if self.is(0, "update") || self.is(0, "delete") {
            refuse!(self.span(), "this needs a trigger before it, as in `on Event {} …`", self.written(0))
        } else if self.sees("select") || self.sees("insert") || self.sees("into") {
            let into_table = self.after("into", |p| p.expect("table").and_then(|()| p.name()))?;
            let insert = self.after("insert", Self::insert_into)?;
            Ok(Body::Select(Select { into_table, insert, ..self.select()? }.into()))
        } else {
            Err(self.expected("a statement: select, insert, create, on or update"))
        }
    }

    fn query(&mut self) -> Result<Body> {
        if let Some(switch) = self.switch()? {
            return Ok(Body::Switch(switch));
        }
        if self.eat_all(&["delete", "from"]) {
            return self.target().map(Body::Delete);
        }
        if self.eat("update") {
            return self.update().map(Body::Update);
        }
        let insert: Option<Insert> = self.after("insert", Self::insert_into)?;
        match insert {
            Some(insert) if self.eat("values") => {
                Ok(Body::Values(insert, self.separated(",", |p| p.parenthesised(Self::expression))?))
            }
            insert => Ok(Body::Select(Select { insert, ..self.select()? }.into())),
        }
    }

    pub(super) fn annotations(&mut self) -> Result<Vec<Annotation>> {
        let mut annotations = Vec::new();
        while self.eat("@") {
            let name = self.dotted_name()?;
            let value = |p: &mut Self| {
                let key = if p.is(1, "=") { Some(p.name()?) } else { None };
                p.eat("=");
                Ok((key, p.expression()?))
            };
            let values = if self.is(0, "(") { self.parenthesised(value)? } else { Vec::new() };
            annotations.push(Annotation { name, values });
        }
        Ok(annotations)
    }

    /// What follows the word `expression`.
    pub(super) fn declared(&mut self) -> Result<Declared> {
        let alias = self.is(1, "alias");
        if !alias && !self.is(1, "{") {
            return self.unsupported("scripts are", "write it in EPL: `expression name { x => … }`");
        }
        let name = self.name()?;
        if alias {
            self.expect_all(&["alias", "for"])?;
        }
        self.expect("{")?;
        let parameters = if alias { None } else { Some(self.lambda_parameters()?.unwrap_or_default()) };
        let body = self.expression()?;
        self.expect("}")?;
        Ok(Declared { name, parameters, body })
    }
}
