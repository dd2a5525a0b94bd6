//! Finds what has become of a rotated file, and which file came after it.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::tail::{Place, Tail, modified};

struct Sibling {
    path: PathBuf,
    metadata: Metadata,
    /// For `NAME.2`, `NAME-20250304` and those with `.gz`: orders the files that were written at one instant.
    generation: Option<i64>,
}

impl Sibling {
    fn age(&self) -> (i64, i64) {
        (modified(&self.metadata), self.generation.unwrap_or(i64::MAX))
    }
}

fn generation(suffix: &str) -> Option<i64> {
    let stamp = suffix.strip_suffix(".gz").unwrap_or(suffix).strip_prefix(['.', '-', '_'])?;
    let number: i64 = stamp.replace(['.', '-', '_'], "").parse().ok()?;
    // Counts rise with a file's age, and dates fall with it.
    Some(if stamp.len() < 6 { -number } else { number })
}

/// The other files whose names begin as this one's does, oldest first.
fn siblings(path: &Path) -> io::Result<Vec<Sibling>> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let [name, stem] = [path.file_name(), path.file_stem()].map(|part| part.unwrap_or_default().to_string_lossy());
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        let other = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        // While both exist, the compressed one may be unfinished.
        let is_twin = || other.ends_with(".gz") && path.with_extension("").exists();
        if other.starts_with(&*stem)
            && other != name
            && !is_twin()
            && let Some(metadata) = path.metadata().ok().filter(|it| it.is_file())
        {
            found.push(Sibling { generation: other.strip_prefix(&*name).and_then(generation), path, metadata });
        }
    }
    found.sort_by_key(Sibling::age);
    Ok(found)
}

/// Runs `search` until no file has been renamed under it.
fn steadily<T>(path: &Path, search: impl Fn(&[Sibling]) -> io::Result<T>) -> io::Result<T> {
    let inode = || path.metadata().ok().map(|file| file.ino());
    let names = |files: &[Sibling]| Vec::from_iter(files.iter().map(|it| (it.path.clone(), it.metadata.ino())));
    for _ in 0..100 {
        let (live, before) = (inode(), siblings(path)?);
        let found = search(&before);
        let mut names = [names(&before), names(&siblings(path)?)];
        names.iter_mut().for_each(|names| names.sort());
        if names[0] == names[1] && live == inode() {
            return found;
        }
    }
    Err(io::Error::other("the files beside it keep being renamed"))
}

/// The file that holds `place`: the same one under any name, or else a copy of it.
pub(super) fn find(path: &Path, place: &Place) -> io::Result<Option<Tail>> {
    const COARSEST_STAMP: i64 = 2_000_000_000;
    if place.offset == 0 {
        return Ok(None);
    }
    steadily(path, |siblings| {
        let live = open_live(path)?;
        let recent = siblings.iter().filter(|it| it.age().0 >= place.modified.saturating_sub(COARSEST_STAMP));
        let mut files = Vec::from_iter(recent.rev().map(|it| (it.metadata.ino(), it.path.as_path())));
        files.extend(live.map(|live| (live.metadata.ino(), path)));
        files.sort_by_key(|(inode, _)| *inode != place.inode);
        Ok(files.iter().find_map(|(_, path)| Tail::resume(path, place)))
    })
}

pub(super) fn open_live(path: &Path) -> io::Result<Option<Tail>> {
    match Tail::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

/// The file that was written after `own`, or if that has gone after `last`, the place that was reached.
pub(super) fn successor(path: &Path, own: Option<&Tail>, last: &Place) -> io::Result<Option<Tail>> {
    let place = own.map_or(*last, Tail::place);
    steadily(path, |siblings| {
        let listed = siblings.iter().find(|it| own.is_some() && it.metadata.ino() == place.inode);
        let age = (place.modified, listed.map_or(i64::MAX, |it| it.age().1));
        let is_own = |it: &Sibling| listed.is_some_and(|own| own.path == it.path);
        for sibling in siblings.iter().filter(|it| it.generation.is_some() && it.age() > age && !is_own(it)) {
            let next = Tail::open(&sibling.path)?;
            // Compressing a file, or a late write to it, can make it look new.
            let is_old = match own.filter(|own| !own.is_packed()).and_then(|own| own.metadata.created().ok()) {
                _ if next.is_packed() => place.offset > 0 && Tail::resume(&sibling.path, &place).is_some(),
                Some(born) => next.metadata.created().is_ok_and(|created| created < born),
                None => false,
            };
            if !is_old {
                return Ok(Some(next));
            }
        }
        // Until something is written to the new file, its writer may still have the old one open.
        Ok(open_live(path)?.filter(|live| own.is_none() || live.metadata.len() > 0))
    })
}
