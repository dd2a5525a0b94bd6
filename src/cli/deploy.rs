//! `espial deploy` and `espial undeploy`: change a running server's modules.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::Value;

use super::client::{Client, Connection, Fault, escaped, items, text};
use super::terminal::{harmless, harmless_lines, print};
use super::{counted, fail, tell, wrong_usage};
use crate::engine::Error;
use crate::runtime::config::Span;
use crate::runtime::rules::{self, RuleFile};

#[derive(clap::Args)]
pub struct Args {
    /// `.epl` files, or folders of them. Each is a module, named for its file
    #[arg(required = true, value_name = "RULES")]
    rules: Vec<PathBuf>,
    /// Another name for the module of a single file
    #[arg(long)]
    name: Option<String>,
    /// Only report what would happen
    #[arg(long)]
    dry_run: bool,
    /// Give new statements the state that so much of the journal leaves them in
    #[arg(long, value_name = "DURATION")]
    warm: Option<Span>,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct UndeployArgs {
    /// The modules to remove, with their state
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> ExitCode {
    let files = match rules::read(&args.rules) {
        Ok(files) if files.len() > 1 && args.name.is_some() => return wrong_usage("--name is for one file".into()),
        Ok(files) => files,
        Err(error) => return fail([error]),
    };
    let modules = match (args.name, rules::by_module(&files)) {
        (Some(name), _) => [(name, &files[0])].into(),
        (None, Ok(modules)) => modules,
        (None, Err(clash)) => return wrong_usage(clash),
    };
    let options = match args.warm {
        _ if args.dry_run => "?dry_run=true".to_owned(),
        warm => warm.map(|span| format!("?warm={span}")).unwrap_or_default(),
    };
    args.connection.run(|client| {
        // The server tries one module at a time, and could not see what another of them declares.
        if args.dry_run && modules.len() > 1 {
            return try_together(client, modules);
        }
        in_working_order(modules, |(name, file)| {
            let reply = client.call("PUT", &format!("/v1/queries/{}{options}", escaped(name)), file.text.as_bytes());
            let reply = reply.map_err(|fault| Fault { message: file.locate_text(&fault.message, name), ..fault })?;
            Ok(report(name, file, &reply)?)
        })
    })
}

pub fn undeploy(args: UndeployArgs) -> ExitCode {
    args.connection.run(|client| {
        in_working_order(&args.names, |name| {
            client.call("DELETE", &format!("/v1/queries/{}", escaped(name)), &[])?;
            Ok(print(&format!("removed `{name}`")).map(drop)?)
        })
    })
}

/// What the server refuses is tried again after the rest, which may be what it lacked.
fn in_working_order<T>(
    all: impl IntoIterator<Item = T>,
    mut attempt: impl FnMut(&T) -> Result<(), Fault>,
) -> Result<ExitCode, Fault> {
    let mut fatal = None;
    let refused = rules::until_settled(all, |item| match fatal.is_none().then(|| attempt(item)) {
        Some(Err(Fault { status: Some(400 | 404 | 409 | 413), message, .. })) => Err(Error::Batch(message)),
        Some(Err(fault)) => {
            fatal = Some(fault);
            Ok(())
        }
        _ => Ok(()),
    });
    match fatal {
        Some(fault) => Err(fault),
        None if refused.is_empty() => Ok(ExitCode::SUCCESS),
        None => Ok(fail(refused.iter().map(|(_, error)| harmless_lines(&error.to_string())))),
    }
}

fn try_together(client: &Client, modules: BTreeMap<String, &RuleFile>) -> Result<ExitCode, Fault> {
    let mut engine = client.mirror()?;
    in_working_order(modules, |(name, file)| {
        let refused = |error: Error| Fault { status: Some(400), ..file.locate_text(&error.to_string(), name).into() };
        let deployment = engine.deploy(name, &file.text).map_err(refused)?;
        deployment.warnings().iter().for_each(|warning| tell(harmless_lines(&file.locate(warning, name))));
        let kept = Vec::from_iter(deployment.statements.iter().map(|statement| statement.kept_state));
        Ok(print(&summary(name, true, &kept)).map(drop)?)
    })
}

fn report(name: &str, file: &RuleFile, reply: &Value) -> Result<(), String> {
    let warnings = items(&reply["warnings"]).iter();
    warnings.for_each(|warning| tell(harmless_lines(&file.locate_text(text(&warning["diagnostic"]), name))));
    let kept = Vec::from_iter(items(&reply["statements"]).iter().map(|statement| statement["kept_state"] == true));
    let mut line = summary(name, reply["dry_run"] == true, &kept);
    if let Some(warmed) = reply.get("warmed") {
        let events = counted(warmed["events"].as_u64().unwrap_or(0), "event");
        line += &format!("; warmed with {events} since {}", text(&warmed["from"]));
        items(&warmed["warnings"]).iter().for_each(|it| tell(format_args!("warning: {name}: {}", harmless(text(it)))));
    }
    print(&harmless(&line)).map(drop)
}

fn summary(name: &str, is_dry: bool, kept: &[bool]) -> String {
    let (verb, statements) = (if is_dry { "would deploy" } else { "deployed" }, counted(kept.len(), "statement"));
    match kept.iter().filter(|kept| **kept).count() {
        0 => format!("{verb} `{name}`: {statements}"),
        kept => format!("{verb} `{name}`: {statements}, {kept} unchanged"),
    }
}
