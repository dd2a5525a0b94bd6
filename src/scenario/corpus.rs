//! Finds the repository's scenario files, for tests that put their cases to another use.

use std::path::{Path, PathBuf};

use super::parse::{self, Case};

/// The folders of the cases whose answers espial gives.
pub(super) const RECORDED: [&str; 3] = ["tests/conformance", "tests/scenarios", "queries"];

pub(super) fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    let mut found: Vec<_> =
        all.filter(|path| path.extension().is_some_and(|extension| extension == "scenario")).collect();
    found.sort();
    found
}

/// Each case under these folders, with its file.
pub(super) fn cases(folders: &[&str]) -> impl Iterator<Item = (PathBuf, Case)> {
    folders.iter().flat_map(|folder| files(&in_repository(folder))).flat_map(|path| {
        let cases = parse::cases(&path, &std::fs::read_to_string(&path).unwrap()).unwrap();
        cases.into_iter().map(move |case| (path.clone(), case))
    })
}
