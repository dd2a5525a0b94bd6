//! Holds the planner's check for clusters to its promise: what it accepts gives the same rows on several engines as
//! on one.

mod cases;
mod cluster;
mod rules;
mod seats;

use crate::engine::{Engine, Error, Keys, Share, Stage};

fn keys(streams: &[(&str, &str)], tables: &[&str]) -> Keys {
    Keys {
        streams: streams.iter().map(|&(name, key)| (name.to_owned(), key.to_owned())).collect(),
        tables: tables.iter().map(|&name| name.to_owned()).collect(),
    }
}

fn modules(texts: &[&str]) -> Vec<(String, String)> {
    texts.iter().enumerate().map(|(at, &text)| (format!("m{at}"), text.to_owned())).collect()
}

/// An engine that reads the sources, or why a cluster refuses these modules.
fn assume(modules: &[(String, String)], keys: &Keys) -> Result<Engine, String> {
    let mut engine = Engine::new(0);
    match engine.assume(modules, Share { keys: keys.clone(), stage: Some(Stage::Sourced) }) {
        Ok(()) => Ok(engine),
        Err(Error::Compile(diagnostic)) => Err(diagnostic.message),
        Err(other) => panic!("{other}"),
    }
}
