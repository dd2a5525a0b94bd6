//! The grammar of `create`: schemas, named windows, tables, indexes and variables.

use super::Parser;
use crate::epl::ast::{Body, ColumnType, Name, Schema, TableColumn, TypeName, Window};
use crate::epl::{Problem, Result};

impl Parser<'_> {
    /// What follows the word `create`.
    pub(super) fn create(&mut self) -> Result<Body> {
        // These only choose a Java representation.
        let represented = ["map", "objectarray", "json", "avro"].iter().any(|word| self.eat(word));
        if represented || self.sees("schema") {
            self.expect("schema")?;
            self.schema()
        } else if self.eat_all(&["variant", "schema"]) {
            let name = self.name()?;
            self.eat("as");
            let members = self.separated(",", |p| if p.eat("*") { Ok(None) } else { p.dotted_name().map(Some) })?;
            Ok(Body::Variant { name, members: members.into_iter().collect() })
        } else if self.eat("window") {
            self.window()
        } else if self.eat("table") {
            let name = self.name()?;
            self.eat("as");
            Ok(Body::Table { name, columns: self.parenthesised(Self::table_column)? })
        } else if self.sees("index") || self.sees("unique") {
            self.index()
        } else if self.eat("context") {
            self.context()
        } else if self.eat("model") {
            self.model().map(|model| Body::Model(model.into()))
        } else if self.eat("expression") {
            self.declared().map(Body::Expression)
        } else if self.sees("variable") || self.sees("constant") || self.sees("const") {
            let constant = self.eat("constant") || self.eat("const");
            self.expect("variable")?;
            let (ty, name) = (self.type_name()?, self.name()?);
            Ok(Body::Variable { constant, ty, name, initial: self.after("=", Self::expression)? })
        } else if self.is(0, "dataflow") {
            self.unsupported("dataflows are", "connect sources and sinks in the configuration or through the API")
        } else if self.is(0, "xml") {
            self.unsupported("XML events are", "send JSON, and declare it with `create schema`")
        } else if self.is(0, "inlined_class") {
            self.unsupported("Java classes are", "use a declared expression or a library function")
        } else {
            Err(self.expected("schema, window, table, index, variable, context, expression or model"))
        }
    }

    fn columns(&mut self) -> Result<Vec<(Name, TypeName)>> {
        self.parenthesised(|p| Ok((p.name()?, p.type_name()?)))
    }

    fn schema(&mut self) -> Result<Body> {
        let mut schema = Schema { name: self.name()?, ..Schema::default() };
        self.eat("as");
        if self.is_name(0) && self.is(1, ".") {
            return self.unsupported("Java classes are", "list the fields: `create schema Name(field type, …)`");
        }
        if self.is(0, "(") || !self.is_name(1) {
            schema.columns = self.columns()?;
        }
        loop {
            if self.eat("inherits") {
                schema.inherits.extend(self.separated(",", Self::name)?);
            } else if self.eat("copyfrom") {
                schema.copy_from.extend(self.separated(",", Self::name)?);
            } else if self.eat("starttimestamp") {
                schema.start = Some(self.name()?);
            } else if self.eat("endtimestamp") {
                schema.end = Some(self.name()?);
            } else {
                return Ok(Body::Schema(schema));
            }
        }
    }

    fn window(&mut self) -> Result<Body> {
        let mut window =
            Window { name: self.name()?, views: self.views()?, columns: Vec::new(), like: None, fill: None };
        self.eat("as");
        if self.is(0, "(") {
            window.columns = self.columns()?;
        } else {
            let items = self.after("select", |p| p.items().and_then(|items| p.expect("from").map(|()| items)))?;
            window.like = Some((items.unwrap_or_default(), self.dotted_name()?));
        }
        window.fill = self.after("insert", |p| p.after("where", Self::expression))?;
        Ok(Body::Window(window.into()))
    }

    fn table_column(&mut self) -> Result<TableColumn> {
        let name = self.name()?;
        let ty = if self.is(1, "(") {
            ColumnType::Aggregate { call: self.primary()?, events: self.event_type_annotation()? }
        } else {
            ColumnType::Plain(self.type_name()?)
        };
        Ok(TableColumn { name, ty, key: self.eat_all(&["primary", "key"]) })
    }

    /// `@type(Name)`, with or without quotes.
    pub(super) fn event_type_annotation(&mut self) -> Result<Option<Name>> {
        if !self.eat_all(&["@", "type", "("]) {
            return Ok(None);
        }
        let written = self.primary()?;
        self.expect(")")?;
        Ok(Some(Name { text: written.to_string().trim_matches('"').to_owned(), span: written.span }))
    }

    fn index(&mut self) -> Result<Body> {
        let unique = self.eat("unique");
        self.expect("index")?;
        let name = self.name()?;
        self.expect("on")?;
        let store = self.name()?;
        let columns = self.parenthesised(|p| {
            let column = p.expression()?;
            if unique && p.is(0, "btree") {
                return Err(Problem::new(p.span(), "a unique index cannot be a `btree`").help("leave `btree` out"));
            }
            if p.is_name(0) && !p.eat("hash") && !p.eat("btree") {
                let problem =
                    Problem::new(p.span(), "an index is `hash` or `btree`; spatial indexes are not supported");
                return Err(problem.help("compare the coordinates with `between`"));
            }
            Ok(column)
        })?;
        Ok(Body::Index { unique, name, store, columns })
    }
}
