//! From a file's bytes to its text: compression, encoding and line ends, each told from the first bytes.

use std::fmt;
use std::io::{self, Cursor, Read};
use std::str::FromStr;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use serde::{Deserialize, Serialize};

pub(super) type Reader = Box<dyn Read + Send>;

pub(super) const GZIP: &[u8] = b"\x1f\x8b";

const UNREADABLE: [(&[u8], &str); 9] = [
    (b"\x28\xb5\x2f\xfd", "it is compressed with zstd; pipe it through `zstdcat`"),
    (b"\xfd7zXZ", "it is compressed with xz; pipe it through `xzcat`"),
    (b"BZh91AY", "it is compressed with bzip2; pipe it through `bzcat`"),
    (b"PK\x03\x04", "it is a zip archive or a workbook; unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is a workbook; save the sheet as CSV"),
    (b"LPKSHHRH", "it is a systemd journal; pipe it through `journalctl --file`"),
    (b"PAR1", "it is Parquet; convert it to CSV or JSON"),
    (b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Encoding(pub(super) &'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = String;

    fn from_str(name: &str) -> Result<Encoding, String> {
        // The names under which Windows knows them.
        let aliases = [("cp932", "shift_jis"), ("cp936", "gbk"), ("cp949", "euc-kr"), ("cp950", "big5")];
        let label = aliases.iter().find(|(alias, _)| alias.eq_ignore_ascii_case(name)).map_or(name, |(_, label)| label);
        let encoding = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding);
        encoding.ok_or_else(|| format!("`{name}` is not an encoding such as utf-8, windows-1251, gbk or shift_jis"))
    }
}

impl TryFrom<String> for Encoding {
    type Error = String;

    fn try_from(name: String) -> Result<Encoding, String> {
        name.parse()
    }
}

impl From<Encoding> for String {
    fn from(encoding: Encoding) -> String {
        encoding.0.name().to_owned()
    }
}

/// Gives UTF-8 with LF or CRLF, though bytes that are not UTF-8 pass if nothing names their encoding.
pub(super) fn text(reader: Reader, encoding: Option<Encoding>) -> io::Result<Reader> {
    let (mut head, mut reader) = peek(reader)?;
    if head.starts_with(GZIP) {
        (head, reader) = peek(Box::new(Inflater(MultiGzDecoder::new(reader))))?;
    }
    if let Some((_, advice)) = UNREADABLE.iter().find(|(mark, _)| head.starts_with(mark)) {
        return Err(io::Error::other(*advice));
    }
    let encoding = encoding.map(|it| it.0).or_else(|| unmarked_utf16(&head)).filter(|it| *it != UTF_8);
    if encoding.is_some() || encoding_rs::Encoding::for_bom(&head).is_some() {
        let mut builder = DecodeReaderBytesBuilder::new();
        builder.encoding(encoding).bom_override(true).utf8_passthru(true).strip_bom(true);
        (head, reader) = peek(Box::new(builder.build(reader)))?;
    }
    let ends_with_returns = !head.contains(&b'\n') && head.split_last().is_some_and(|(_, it)| it.contains(&b'\r'));
    Ok(if ends_with_returns { Box::new(Returns(reader)) } else { reader })
}

/// The first bytes, and a reader that gives them again. From a pipe it waits for no more than a line.
fn peek(mut reader: Reader) -> io::Result<(Vec<u8>, Reader)> {
    let (mut head, mut buffer) = (Vec::new(), [0; 4096]);
    while head.len() < buffer.len() && !head.contains(&b'\n') {
        match reader.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => head.extend_from_slice(&buffer[..length]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok((head.clone(), Box::new(Cursor::new(head).chain(reader))))
}

/// Most characters of a log or a table are ASCII, which in UTF-16 has a zero in every other byte.
pub(super) fn unmarked_utf16(head: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let units = head.as_chunks::<2>().0.iter().take(64);
    let mostly = |zero: usize| units.clone().filter(|it| it[zero] == 0 && it[1 - zero] != 0).count() * 2 > units.len();
    [(UTF_16BE, 0), (UTF_16LE, 1)].into_iter().find(|(_, zero)| mostly(*zero)).map(|(encoding, _)| encoding)
}

struct Inflater<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Inflater<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error: &dyn fmt::Display| format!("its gzip data is damaged or cut short ({error})");
        self.0.read(buffer).map_err(|error| io::Error::new(error.kind(), damaged(&error)))
    }
}

/// Text whose lines end with a carriage return alone.
struct Returns(Reader);

impl Read for Returns {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        buffer[..length].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(length)
    }
}
