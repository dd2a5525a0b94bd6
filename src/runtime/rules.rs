//! Finds rule files, and deploys them in an order in which each finds the types that it needs.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use espial_connectors::file::read_rules;

use crate::engine::{Diagnostic, Error};

#[derive(Clone)]
pub(crate) struct RuleFile {
    pub path: PathBuf,
    pub text: String,
}

impl RuleFile {
    /// The name that the module has in a server: the file's, without its folder and extension.
    pub fn module(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Shows a diagnostic about the module `module` with this file's path in place of the name.
    pub fn locate(&self, diagnostic: &Diagnostic, module: &str) -> String {
        self.locate_text(&diagnostic.rendered, module)
    }

    /// The same for one that is already rendered.
    pub fn locate_text(&self, diagnostic: &str, module: &str) -> String {
        diagnostic.replacen(&format!("--> {module}:"), &format!("--> {}:", self.path.display()), 1)
    }
}

/// Reads the files, and the `.epl` files in and under the folders, each once.
pub(crate) fn read(paths: &[PathBuf]) -> Result<Vec<RuleFile>, String> {
    let mut found = Vec::new();
    for path in paths {
        let before = found.len();
        collect(path, &mut found).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        if found.len() == before {
            return Err(format!("{} holds no .epl file", path.display()));
        }
    }
    let mut seen = std::collections::HashSet::new();
    found.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));
    found.into_iter().map(|path| Ok(RuleFile { text: read_rules(&path)?, path })).collect()
}

fn collect(path: &Path, found: &mut Vec<PathBuf>) -> std::io::Result<()> {
    if !path.is_dir() {
        found.push(path.to_owned());
        return Ok(());
    }
    let mut entries = path.read_dir()?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
        let path = entry.path();
        if entry.file_type()?.is_dir() || path.extension().is_some_and(|it| it.eq_ignore_ascii_case("epl")) {
            collect(&path, found)?;
        }
    }
    Ok(())
}

/// Fails if two files would be one module.
pub(crate) fn by_module(files: &[RuleFile]) -> Result<BTreeMap<String, &RuleFile>, String> {
    let mut named = BTreeMap::new();
    for file in files {
        if let Some(other) = named.insert(file.module(), file) {
            let (one, other) = (file.path.display(), other.path.display());
            return Err(format!("{other} and {one} would both be the module `{}`; rename one", file.module()));
        }
    }
    Ok(named)
}

/// Tries each item in turn, and those that failed again for as long as another succeeds. Returns the failures.
pub(crate) fn until_settled<T>(
    items: impl IntoIterator<Item = T>,
    mut attempt: impl FnMut(&T) -> Result<(), Error>,
) -> Vec<(T, Error)> {
    let mut waiting: Vec<T> = items.into_iter().collect();
    loop {
        let tried = waiting.len();
        let failed: Vec<_> = waiting.into_iter().filter_map(|item| attempt(&item).err().map(|e| (item, e))).collect();
        if failed.is_empty() || failed.len() == tried {
            return failed;
        }
        waiting = failed.into_iter().map(|(item, _)| item).collect();
    }
}

/// An engine error for people, with its "did you mean".
pub(crate) fn explain(error: &Error) -> String {
    match error {
        Error::UnknownStream { nearest: Some(nearest), .. } if !error.to_string().contains("did you mean") => {
            format!("{error}; did you mean `{nearest}`?")
        }
        _ => error.to_string(),
    }
}
