//! Values, types and typed expressions, with their evaluation on rows and on columns.

pub(crate) mod arrays;
pub(crate) mod calendar;
pub(crate) mod columns;
pub(crate) mod crontab;
pub(crate) mod enumeration;
pub(crate) mod evidence;
pub(crate) mod graph;
pub(crate) mod interval;
pub(crate) mod java;
mod json;
pub(crate) mod library;
pub(crate) mod literals;
pub(crate) mod operators;
pub(crate) mod regex;
mod row;
mod rows;
pub(crate) mod schedule;
mod tree;
mod types;
mod value;

pub(crate) use row::{Field, Row, Shape, with_sharing};
pub(crate) use rows::{Aggregates, Env, Input, Nowhere, World};
pub(crate) use tree::{Expr, Function, Look, Previous, Reads};
pub(crate) use types::{EventType, Type};
pub(crate) use value::{Hasher, Tuple, Value};
