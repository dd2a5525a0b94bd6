//! `espial test`: plays scenario files.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use espial_connectors::file::read_text;

use crate::scenario::{self, Way};

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files, or folders in which to find `.scenario` files
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Write the engine's own answers into the files
    #[arg(long)]
    update: bool,
    /// Also play each case with its events batched, and with a snapshot restored after every step
    #[arg(long, conflicts_with = "update")]
    thorough: bool,
}

pub fn run(args: Args) -> ExitCode {
    let (mut files, mut errors) = (Vec::new(), Vec::new());
    for path in &args.paths {
        let found = files.len();
        match find(path, &mut files) {
            Err(cause) => errors.push(format!("cannot read {}: {cause}", path.display())),
            Ok(()) if files.len() == found => errors.push(format!("{} holds no .scenario file", path.display())),
            Ok(()) => {}
        }
    }
    let ways = if args.thorough { &Way::ALL[..] } else { &[Way::AsWritten] };
    let (mut passed, mut failed, mut out) = (0, 0, std::io::stdout().lock());
    for file in &files {
        let text = read_text(file).and_then(|text| if args.update { update(file, &text) } else { Ok(text) });
        match text.and_then(|text| scenario::check(file, &text, ways)) {
            Ok(outcome) => {
                passed += outcome.passed;
                failed += outcome.failures.len();
                // A reader that has gone, such as `head`, changes nothing about the result.
                outcome.failures.iter().for_each(|failure| _ = writeln!(out, "{failure}"));
            }
            Err(error) => errors.push(error),
        }
    }
    errors.iter().for_each(|error| eprintln!("error: {error}"));
    eprintln!("{passed} passed, {failed} failed");
    if failed == 0 && errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn update(file: &Path, text: &str) -> Result<String, String> {
    let updated = scenario::update(file, text)?;
    if updated.trim_end() != text.trim_end() {
        std::fs::write(file, &updated).map_err(|cause| format!("cannot write {}: {cause}", file.display()))?;
        eprintln!("updated {}", file.display());
    }
    Ok(updated)
}

fn find(path: &Path, files: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !path.metadata()?.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    let mut entries = path.read_dir()?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(std::fs::DirEntry::path);
    for entry in entries {
        // A link to a folder is not followed, since it may lead back here.
        if entry.file_type()?.is_dir() || entry.path().extension().is_some_and(|extension| extension == "scenario") {
            find(&entry.path(), files)?;
        }
    }
    Ok(())
}
