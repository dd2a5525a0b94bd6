//! `espial init`: writes a starter folder from the files that the program carries.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use include_dir::{Dir, include_dir};

use super::{counted, fail, tell};

static PACKS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/queries");

#[derive(clap::Args)]
pub struct Args {
    /// The folder, which is made if need be. No file in it is overwritten
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
}

pub fn run(args: Args) -> ExitCode {
    let mut files = vec![("espial.toml".into(), &include_bytes!("starter.toml")[..])];
    files.extend(packs());
    let mut written = 0;
    for (name, content) in files {
        let path = args.folder.join(name);
        match write_new(&path, content) {
            Ok(true) => written += 1,
            Ok(false) => tell(format_args!("kept {}, which is there already", path.display())),
            Err(error) => return fail([error]),
        }
    }
    tell(format_args!("wrote {} in `{}`, where these work:\n", counted(written, "file"), args.folder.display()));
    tell("  espial run queries/ssh.epl --input queries/samples/auth.log");
    tell("  espial test queries");
    tell("  espial serve --config espial.toml");
    ExitCode::SUCCESS
}

/// The rule packs, their scenarios and the samples, under `queries`.
pub(super) fn packs() -> Vec<(PathBuf, &'static [u8])> {
    let (mut files, mut folders) = (Vec::new(), vec![&PACKS]);
    while let Some(folder) = folders.pop() {
        files.extend(folder.files().map(|file| (Path::new("queries").join(file.path()), file.contents())));
        folders.extend(folder.dirs());
    }
    files
}

/// False means that something has the name already.
pub(super) fn write_new(path: &Path, content: &[u8]) -> Result<bool, String> {
    let failed = |error| format!("cannot write {}: {error}", path.display());
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(failed)?;
    let mut file = match File::create_new(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        created => created.map_err(failed)?,
    };
    // A part of a file would be kept the next time.
    file.write_all(content).inspect_err(|_| drop(fs::remove_file(path))).map(|()| true).map_err(failed)
}
