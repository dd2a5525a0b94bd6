//! Pins what users build on: the library, the routes, the flags and the configuration's keys.
//!
//! The lists in `surface/` only grow. Whatever leaves one fails a test. What is new asks to be added, which
//! `ESPIAL_PIN=1 cargo test --test system surface` does.

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Arc;

use espial::arrow::array::RecordBatch;
use espial::arrow::datatypes::SchemaRef;
use espial::{Deployment, Diagnostic, Engine, Error, Kind, Results};
use regex::Regex;
use serde_json::Value;

use crate::support::*;

#[track_caller]
fn assert_pinned(list: &str, found: BTreeSet<String>) {
    let path = repository(&format!("tests/system/surface/{list}.txt"));
    let pinned: BTreeSet<String> = std::fs::read_to_string(&path).unwrap().lines().map(str::to_owned).collect();
    let gone = Vec::from_iter(pinned.difference(&found));
    assert!(gone.is_empty(), "users may rely on these {list}, which have gone: {gone:#?}");
    let new = Vec::from_iter(found.difference(&pinned));
    if std::env::var_os("ESPIAL_PIN").is_some() {
        std::fs::write(&path, String::from_iter(found.iter().map(|line| format!("{line}\n")))).unwrap();
    } else if !new.is_empty() {
        // The harness would hide what `eprintln!` gives in a test that passes.
        writeln!(std::io::stderr(), "run this test with ESPIAL_PIN=1 to add these to {path}: {new:#?}").ok();
    }
}

fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Adds the path of each key and each fixed word that a schema has.
fn add_keys(api: &Value, schema: &Value, path: &str, found: &mut BTreeSet<String>) {
    if let Some(named) = schema["$ref"].as_str().and_then(|name| api.pointer(&name[1..])) {
        return add_keys(api, named, path, found);
    }
    let path = match schema["properties"]["type"]["enum"][0].as_str() {
        Some(kind) => format!("{path}({kind})"),
        None => path.to_owned(),
    };
    for (key, inner) in members(&schema["properties"]) {
        found.insert(format!("{path}.{key}"));
        if path.matches('.').count() < 6 {
            add_keys(api, inner, &format!("{path}.{key}"), found);
        }
    }
    found.extend(items(&schema["enum"]).map(|word| format!("{path} = {word}")));
    let parts = ["oneOf", "anyOf", "allOf"].into_iter().flat_map(|key| items(&schema[key]));
    parts.chain(schema.get("items")).for_each(|part| add_keys(api, part, &path, found));
}

#[test]
fn the_library_keeps_its_signatures() {
    let new: fn(i64) -> Engine = Engine::new;
    let deploy: fn(&mut Engine, &str, &str) -> Result<Deployment, Error> = Engine::deploy;
    let _: fn(&Engine, &str, &str) -> Result<Deployment, Error> = Engine::dry_run;
    let _: fn(&mut Engine, &str) -> Result<(), Error> = Engine::undeploy;
    let _: fn(&Engine, &str) -> Result<SchemaRef, Error> = Engine::schema;
    type Push = fn(&mut Engine, &str, &RecordBatch, &[i64]) -> Result<(), Error>;
    let _: Push = Engine::push;
    let _: fn(&mut Engine, i64) = Engine::advance;
    let _: fn(&Engine) -> i64 = Engine::now;
    let _: fn(&Engine) -> Option<i64> = Engine::next_deadline;
    let _: fn(&mut Engine) -> Vec<Results> = Engine::take_results;
    let _: fn(&mut Engine, &str) -> Result<RecordBatch, Error> = Engine::query;
    let _: fn(&Engine) -> Vec<u8> = Engine::snapshot;
    let _: fn(&[u8]) -> Result<Engine, Error> = Engine::restore;
    let _: fn(&Deployment) -> &[Diagnostic] = Deployment::warnings;

    type Columns = (RecordBatch, Vec<Arc<str>>, Vec<i64>, Vec<Kind>, Vec<u64>);
    let _: fn(Results) -> Columns = |it| (it.rows, it.statements, it.times, it.kinds, it.sequence);
    let _: fn(Diagnostic) -> (String, usize, usize, String) = |it| (it.message, it.line, it.column, it.rendered);
    let _: fn(Kind) -> bool = |kind| match kind {
        Kind::Insert => true,
        Kind::Remove => false,
    };
    let cause: fn(Error) -> Option<String> = |error| match error {
        Error::Compile(Diagnostic { message, .. }) => Some(message),
        Error::UnknownModule(text) | Error::Batch(text) | Error::Snapshot(text) => Some(text),
        Error::InUse { module, user } => Some(module + &user),
        Error::UnknownStream { name, nearest } => nearest.or(Some(name)),
        _ => None,
    };

    fn moves_between_threads<T: Send + 'static>() {}
    fn is_error<T: std::error::Error + Send + Sync + 'static>() {}
    fn is_data<T: Clone + std::fmt::Debug + Send + Sync>() {}
    fn is_word<T: Copy + Eq + std::fmt::Debug>() {}
    let _ = [moves_between_threads::<Engine>, moves_between_threads::<Deployment>, is_error::<Error>];
    let _ = [is_data::<Results>, is_data::<Diagnostic>, is_word::<Kind>];

    assert_contains(&cause(deploy(&mut new(0), "m", "select * from Absent").unwrap_err()).unwrap(), "`Absent`");
}

#[test]
fn the_api_keeps_its_routes_parameters_and_replies() {
    let folder = Folder::with(&[]);
    let (api, mut found) = (Server::start(&folder).get("/openapi.json"), BTreeSet::new());
    for (path, operations) in members(&api["paths"]) {
        for (method, operation) in members(operations) {
            let route = format!("{} {path}", method.to_uppercase());
            let word = |value: &Value| value.as_str().unwrap().to_owned();
            found.extend(
                items(&operation["parameters"]).map(|it| format!("{route} {} {}", word(&it["in"]), word(&it["name"]))),
            );
            // A source's and a sink's keys are pinned with the configuration's.
            let is_settings = path.starts_with("/v1/sources") || path.starts_with("/v1/sinks");
            let replies = members(&operation["responses"]).filter(|(status, _)| *status == "200" && !is_settings);
            for (_, reply) in replies {
                add_keys(&api, &reply["content"]["application/json"]["schema"], &format!("{route} reply"), &mut found);
            }
            found.insert(route);
        }
    }
    assert_pinned("routes", found);
}

#[test]
fn the_program_keeps_its_commands_flags_and_variables() {
    let (folder, mut found) = (Folder::with(&[]), BTreeSet::new());
    let pattern = |text| Regex::new(text).unwrap();
    let (command, entry) = (pattern(r"(?m)^  ([a-z]+) "), pattern(r"^ {2,6}(?:-\w, )?(--[a-z-]+|[<\[][A-Z]+)"));
    let (variable, choices) = (pattern(r"\[env: (\w+)"), pattern(r"\[possible values: ([^\]]+)"));
    let overview = folder.espial("--help", "").out;
    for name in command.captures_iter(&overview).map(|it| it[1].to_owned()).filter(|name| name != "help") {
        let mut flag = String::new();
        for line in folder.espial(&format!("{name} -h"), "").out.lines() {
            flag = entry.captures(line).map_or(flag, |it| format!(" {}", it[1].trim_start_matches(['<', '['])));
            found.insert(format!("{name}{flag}"));
            found.extend(variable.captures(line).map(|it| format!("{name}{flag} ${}", &it[1])));
            let words = choices.captures(line).map(|it| it[1].to_owned()).unwrap_or_default();
            found.extend(words.split_terminator(", ").map(|word| format!("{name}{flag} {word}")));
        }
    }
    assert_pinned("flags", found);
}

#[test]
fn the_configuration_keeps_its_keys() {
    let folder = Folder::with(&[]);
    let (api, mut found) = (Server::start(&folder).get("/openapi.json"), BTreeSet::new());
    for (table, schema) in [("sources", "SourceSettings"), ("sinks", "SinkSettings")] {
        add_keys(&api, &api["components"]["schemas"][schema], table, &mut found);
    }
    // The refusal of an unknown key lists the known ones. The rules are absent, so that no attempt starts a server.
    let mut tables = vec![String::new(), "tokens.NAME.".to_owned()];
    while let Some(table) = tables.pop() {
        folder.write("probe.toml", format!("{table}unheard_of = 1"));
        let refusal = folder.espial("serve absent.epl --config probe.toml", "").err;
        let Some((_, known)) = refusal.split_once("unknown key").and_then(|it| it.1.split_once("(known: ")) else {
            continue;
        };
        for key in known.trim_end().trim_end_matches(')').split(", ") {
            found.insert(format!("{table}{key}"));
            tables.push(format!("{table}{key}."));
        }
    }
    assert_pinned("keys", found);
}
