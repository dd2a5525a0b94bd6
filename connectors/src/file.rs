//! Reads files as people save them: whole texts, inputs of records, files that grow, and tables.

mod batches;
mod csv;
mod follow;
mod input;
mod items;
mod lines;
mod piece;
mod rotation;
mod table;
mod tail;
#[cfg(test)]
mod tests;
mod unpack;

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

pub use batches::Batches;
pub use follow::Follower;
pub use input::{FileFormat, Input, Progress};
pub use table::TableFile;
pub use unpack::Encoding;

use crate::text;

pub(crate) fn to_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    match encoding_rs::Encoding::for_bom(bytes) {
        Some((encoding, mark)) if encoding == encoding_rs::UTF_8 => bytes[mark..].into(),
        Some((encoding, _)) => encoding.decode_with_bom_removal(bytes).0.into_owned().into_bytes().into(),
        None => bytes.into(),
    }
}

fn first_line_not_utf8(bytes: &[u8]) -> Option<usize> {
    Some(memchr::memchr_iter(b'\n', &bytes[..str::from_utf8(bytes).err()?.valid_up_to()]).count() + 1)
}

/// Reads UTF-8, or UTF-16 with a byte-order mark.
pub fn to_text(bytes: &[u8]) -> Result<String, String> {
    let bytes = to_utf8(bytes);
    match first_line_not_utf8(&bytes) {
        Some(line) => Err(format!("line {line} is not UTF-8; save the text as UTF-8")),
        None => Ok(text::repair(&bytes).into_owned()),
    }
}

/// Reads a whole file of text, and warns of what copying from a page or a terminal has left in it.
pub fn read_text(path: &Path) -> Result<String, String> {
    let text = read_whole(path)?;
    let leftovers = [("\u{a0}", "a no-break space"), ("\x1b[", "a colour code"), ("```", "a Markdown code fence")];
    for (mark, name) in leftovers {
        if let Some(index) = text.lines().position(|line| line.contains(mark)) {
            tracing::warn!("{}:{}: the line has {name}", path.display(), index + 1);
        }
    }
    Ok(text)
}

/// Its lines end with LF. An error names the file.
fn read_whole(path: &Path) -> Result<String, String> {
    const LONGEST_TEXT: u64 = 256 << 20;
    let mut bytes = Vec::new();
    let opened = std::fs::File::open(path).and_then(|file| unpack::text(Box::new(file), None));
    let cause = match opened.and_then(|text| text.take(LONGEST_TEXT).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 == LONGEST_TEXT => Some(format!("it is over {} MiB", LONGEST_TEXT >> 20)),
        outcome => outcome.err().map(|error| error.to_string()),
    };
    if let Some(cause) = cause {
        return Err(format!("cannot read {}: {cause}", path.display()));
    }
    if let Some(line) = first_line_not_utf8(&bytes) {
        tracing::warn!(
            "{}:{line}: bytes that are not UTF-8 are read as Windows-1252; save it as UTF-8",
            path.display()
        );
    }
    Ok(text::repair(&bytes).replace("\r\n", "\n"))
}

/// Reads a file of rules, tidied as the text that they are matched against is.
pub fn read_rules(path: &Path) -> Result<String, String> {
    read_whole(path).map(|rules| text::tidy(&rules).into_owned())
}
