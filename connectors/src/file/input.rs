//! An open file or pipe of records, and what its name and beginning say of its format.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use super::unpack::{self, Encoding, Reader};

const PIECE: usize = 512 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FileFormat {
    Json,
    Csv,
    Syslog,
}

/// How far an input has been read, in the bytes that it has on disk.
#[derive(Clone)]
pub struct Progress {
    read: Arc<AtomicU64>,
    /// `None` for a pipe.
    pub size: Option<u64>,
}

impl Progress {
    pub fn read(&self) -> u64 {
        self.read.load(Ordering::Relaxed)
    }
}

struct Counted(Reader, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|length| _ = self.1.fetch_add(*length as u64, Ordering::Relaxed))
    }
}

pub struct Input {
    /// Only a pipe is read through the buffer.
    reader: BufReader<Reader>,
    progress: Progress,
    named: Option<FileFormat>,
    /// Read, and not yet cut into records.
    pub(super) text: Vec<u8>,
    /// How the reading has ended.
    pub(super) end: Option<io::Result<()>>,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path, encoding: Option<Encoding>) -> io::Result<Input> {
        if path == Path::new("-") {
            return Input::new(Box::new(io::stdin()), None, encoding);
        }
        let file = File::open(path)?;
        let size = Some(file.metadata()?).filter(|it| it.is_file()).map(|it| it.len());
        Ok(Input { named: FileFormat::of_name(path), ..Input::new(Box::new(file), size, encoding)? })
    }

    /// Without a `size`, records are passed on as they come.
    pub fn new(reader: Reader, size: Option<u64>, encoding: Option<Encoding>) -> io::Result<Input> {
        let progress = Progress { read: Arc::default(), size };
        let reader =
            BufReader::with_capacity(PIECE, unpack::text(Box::new(Counted(reader, progress.read.clone())), encoding)?);
        let mut input = Input { reader, progress, named: None, text: Vec::new(), end: None };
        while input.end.is_none() && input.text.len() < PIECE && !input.beginning().contains(&b'\n') {
            input.read_more();
        }
        Ok(input)
    }

    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }

    /// From a file a whole piece, so that what is learnt from the first does not depend on how it was packed.
    pub(super) fn read_more(&mut self) {
        if self.end.is_none() {
            let has_ended = if self.progress.size.is_some() { self.read_piece() } else { self.read_available() };
            self.end = has_ended.map(|has_ended| has_ended.then_some(())).transpose();
        }
    }

    fn read_piece(&mut self) -> io::Result<bool> {
        self.text.reserve(PIECE);
        Ok(self.reader.get_mut().take(PIECE as u64).read_to_end(&mut self.text)? < PIECE)
    }

    fn read_available(&mut self) -> io::Result<bool> {
        let bytes = match self.reader.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(false),
            bytes => bytes?,
        };
        let length = bytes.len();
        self.text.extend_from_slice(bytes);
        self.reader.consume(length);
        Ok(length == 0)
    }

    /// The text after any blank lines, comments and code fence.
    fn beginning(&self) -> &[u8] {
        let mut text = self.text.trim_ascii_start();
        while [&b"//"[..], b"#", b"```"].iter().any(|mark| text.starts_with(mark)) {
            text = text[memchr::memchr(b'\n', text).unwrap_or(text.len())..].trim_ascii_start();
        }
        text
    }

    fn is_array(&self) -> bool {
        let inside = self.beginning().strip_prefix(b"[").map(<[u8]>::trim_ascii_start);
        inside.is_some_and(|inside| matches!(inside, [] | [b'{' | b']' | b'/', ..]))
    }

    /// `None` for text that is not JSON, under a name that says nothing.
    pub fn evident_format(&self) -> Result<Option<FileFormat>, String> {
        let head = &self.text[..self.text.len().min(4096)];
        let controls = head.iter().filter(|byte| matches!(byte, 1..=8 | 0x0e..=0x1a | 0x1c..=0x1f)).count();
        if controls > 8 && controls * 20 > head.len() {
            return Err("it is not text".into());
        }
        let is_json = self.beginning().starts_with(b"{") || self.is_array();
        Ok(is_json.then_some(FileFormat::Json).or(self.named))
    }

    /// Whether JSON has one record to a line. A first line that is merely damaged does not say otherwise.
    pub(super) fn has_json_lines(&self) -> bool {
        let mut lines = self.beginning().split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end);
        match (lines.next().unwrap_or_default(), lines.next().unwrap_or_default()) {
            ([b'[', ..], _) if self.is_array() => false,
            (b"{" | [b'{', .., b'}', b','], _) => false,
            ([b'{', .., b',' | b'{' | b'['], second) => second.starts_with(b"{"),
            _ => true,
        }
    }
}

impl FileFormat {
    /// By the extension, before any that rotation and compression have added.
    pub fn of_name(path: &Path) -> Option<FileFormat> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        let is_added = |part: &&str| *part == "gz" || part.bytes().all(|byte| byte.is_ascii_digit());
        match name.split_once('.')?.1.rsplit('.').find(|part| !is_added(part))? {
            "json" | "jsonl" | "ndjson" => Some(FileFormat::Json),
            "csv" | "tsv" => Some(FileFormat::Csv),
            _ => None,
        }
    }
}
