//! Reads a scenario file into cases, steps and expected answers.

use std::path::Path;

use serde_json::Value as Json;

use crate::engine::Kind;

pub(super) struct Case {
    pub name: String,
    pub any_order: bool,
    pub steps: Vec<Step>,
}

pub(super) struct Step {
    /// Its first and last line, from 1.
    pub line: usize,
    pub last_line: usize,
    pub written: String,
    pub action: Action,
    /// Each with its line.
    pub answers: Vec<(usize, Answer)>,
}

pub(super) enum Action {
    Deploy { name: String, epl: String },
    Load(String),
    Undeploy(String),
    At(i64),
    Send { stream: String, json: String },
    Query(String),
}

pub(super) enum Answer {
    Emitted { kind: Kind, statement: String, time: i64, row: Json },
    Row(Json),
    Refused(String),
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Answer::Emitted { kind, statement, time, row } => {
                write!(f, "{} {statement} {time} {row}", if *kind == Kind::Insert { '+' } else { '-' })
            }
            Answer::Row(row) => write!(f, "= {row}"),
            Answer::Refused(text) => f.write_str(format!("! {}", text.replace(['\n', '\r'], " ")).trim_end()),
        }
    }
}

const VERBS: [&str; 8] = ["case", "order", "deploy", "load", "undeploy", "at", "send", "query"];

pub(super) fn cases(path: &Path, text: &str) -> Result<Vec<Case>, String> {
    let mut cases = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        read_line(line.trim_end(), number, &mut cases)
            .map_err(|cause| format!("{}:{number}: {cause}", path.display()))?;
    }
    Ok(cases)
}

fn read_line(line: &str, number: usize, cases: &mut Vec<Case>) -> Result<(), String> {
    let (verb, rest) = line.split_once([' ', '\t']).map_or((line, ""), |(verb, rest)| (verb, rest.trim()));
    let open_step = cases.last_mut().and_then(|case| case.steps.last_mut()).filter(|step| step.answers.is_empty());
    if let (true, Some(Step { action: Action::Deploy { epl, .. } | Action::Query(epl), last_line, .. })) =
        (line.starts_with("  ") || line.starts_with('\t'), open_step)
    {
        // Lines that were skipped stay as blank ones, so that a diagnostic counts lines as the file does.
        *epl += &"\n".repeat(number - std::mem::replace(last_line, number));
        *epl += line;
        return Ok(());
    }
    if line.is_empty() || line.trim_start().starts_with('#') {
        return Ok(());
    }
    if verb == "case" {
        cases.push(Case { name: rest.to_owned(), any_order: false, steps: Vec::new() });
        return Ok(());
    }
    let case = cases.last_mut().ok_or("a scenario starts with `case NAME`")?;
    let action = match (verb, rest) {
        ("order", "any") => {
            case.any_order = true;
            return Ok(());
        }
        ("+" | "-" | "=" | "!", _) => {
            let step = case.steps.last_mut().ok_or("an answer must follow a step")?;
            step.answers.push((number, answer(verb, rest)?));
            return Ok(());
        }
        ("deploy", name) => Action::Deploy {
            name: if name.is_empty() { format!("line {number}") } else { name.to_owned() },
            epl: String::new(),
        },
        ("load" | "undeploy" | "send" | "at", "") => return Err(format!("`{verb}` needs something after it")),
        ("load", file) => Action::Load(file.to_owned()),
        ("undeploy", name) => Action::Undeploy(name.to_owned()),
        ("at", time) => Action::At(time.parse().map_err(|_| format!("`at` takes whole milliseconds, not `{time}`"))?),
        ("send", event) => {
            let (stream, json) = event.split_once([' ', '\t']).ok_or("expected `send TYPE JSON`")?;
            Action::Send { stream: stream.to_owned(), json: json.to_owned() }
        }
        ("query", epl) => Action::Query(epl.to_owned()),
        ("", _) => return Err("only the lines after `deploy` or `query` are indented, by two spaces or more".into()),
        _ => {
            let hint = crate::epl::nearest(verb, VERBS)
                .map_or("EPL is indented by two spaces".to_owned(), |verb| format!("did you mean `{verb}`?"));
            return Err(format!("`{line}` is not a step or an answer; {hint}"));
        }
    };
    case.steps.push(Step { line: number, last_line: number, written: line.to_owned(), action, answers: Vec::new() });
    Ok(())
}

fn answer(sign: &str, rest: &str) -> Result<Answer, String> {
    let json = |text: &str| serde_json::from_str(text).map_err(|cause| format!("the row is not JSON: {cause}"));
    match sign {
        "!" => return Ok(Answer::Refused(rest.to_owned())),
        "=" => return json(rest).map(Answer::Row),
        _ => {}
    }
    // A name may hold spaces, so the row is what starts at the first brace after a number.
    let parts = rest.match_indices(" {").find_map(|(at, _)| {
        let (statement, time) = rest[..at].trim_end().rsplit_once(' ')?;
        Some((statement.trim_end().to_owned(), time.parse().ok()?, &rest[at..]))
    });
    let (statement, time, row) = parts.ok_or_else(|| format!("expected `{sign} NAME MILLIS JSON`"))?;
    Ok(Answer::Emitted {
        kind: if sign == "+" { Kind::Insert } else { Kind::Remove },
        statement,
        time,
        row: json(row)?,
    })
}
