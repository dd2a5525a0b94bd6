//! `espial check`: compiles and lints rules.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::{counted, fail, tell};
use crate::engine::Deployment;
use crate::runtime::replay::Replay;
use crate::runtime::rules;

#[derive(clap::Args)]
pub struct Args {
    /// `.epl` files, or folders of them
    #[arg(required = true, value_name = "RULES")]
    rules: Vec<PathBuf>,
    /// Print each statement's operators and indexes, and what bounds its state
    #[arg(long)]
    explain: bool,
}

pub fn run(args: Args) -> ExitCode {
    let modules = match rules::read(&args.rules).map_err(|error| vec![error]).and_then(|it| Replay::new(&it, u64::MAX))
    {
        Ok((_, modules)) => modules,
        Err(errors) => return fail(errors),
    };
    let warnings: Vec<_> = modules.iter().flat_map(Deployment::warnings).collect();
    warnings.iter().for_each(|warning| tell(&warning.rendered));
    if args.explain {
        // A reader that has gone, such as `head`, changes nothing about the result.
        explain(&modules, &mut io::stdout().lock()).ok();
    }
    let statements: usize = modules.iter().map(|module| module.statements.len()).sum();
    let (statements, files) = (counted(statements, "statement"), counted(modules.len(), "file"));
    tell(format_args!("{statements} in {files}, {}", counted(warnings.len(), "warning")));
    ExitCode::SUCCESS
}

fn explain(modules: &[Deployment], out: &mut impl Write) -> io::Result<()> {
    for module in modules {
        for statement in &module.statements {
            let title = statement.name.as_deref().or(statement.text.lines().next()).unwrap_or_default();
            writeln!(out, "{}:{}: {title}", module.name, statement.line)?;
            statement.explain.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
        }
    }
    Ok(())
}
