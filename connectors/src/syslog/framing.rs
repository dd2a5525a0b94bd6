//! Cuts a TCP stream into syslog messages, in either framing of RFC 6587.

/// The rest of a longer message is discarded.
pub(super) const LONGEST_MESSAGE: usize = 64 * 1024;

#[derive(Debug, Default, PartialEq)]
pub struct Frame {
    pub bytes: Vec<u8>,
    /// The message was too long, or its connection ended before the length that it gave.
    pub truncated: bool,
}

/// Takes a connection's bytes in pieces of any size. The first bytes decide the framing.
#[derive(Default)]
pub struct Framer {
    state: State,
    frame: Frame,
    has_counted: bool,
}

#[derive(Default, Clone, Copy)]
enum State {
    /// At the start, or after a counted message: the frame holds what may be a length.
    #[default]
    Length,
    Counted {
        missing: usize,
    },
    Lines,
}

impl Framer {
    pub fn feed(&mut self, mut bytes: &[u8], frames: &mut Vec<Frame>) {
        while let Some(&byte) = bytes.first() {
            match self.state {
                State::Length => {
                    let held = &mut self.frame.bytes;
                    let length = held.strip_suffix(b" ").and_then(|n| str::from_utf8(n).ok()?.parse().ok());
                    match (length, byte) {
                        // A line may begin with a number too, so the first length must be followed by a priority.
                        (Some(missing @ 1..), _) if byte == b'<' || self.has_counted => {
                            held.clear();
                            (self.state, self.has_counted) = (State::Counted { missing }, true);
                        }
                        (_, b'\n' | b'\r' | 0) if held.is_empty() => bytes = &bytes[1..],
                        (None, b'0'..=b'9' | b' ') if held.len() < 10 => {
                            held.push(byte);
                            bytes = &bytes[1..];
                        }
                        _ => self.state = State::Lines,
                    }
                }
                State::Counted { missing } => {
                    let (part, rest) = bytes.split_at(missing.min(bytes.len()));
                    self.append(part);
                    self.state = State::Counted { missing: missing - part.len() };
                    if part.len() == missing {
                        self.state = State::Length;
                        self.finish(frames);
                    }
                    bytes = rest;
                }
                State::Lines => {
                    let Some(end) = memchr::memchr2(b'\n', 0, bytes) else { return self.append(bytes) };
                    self.append(&bytes[..end]);
                    self.finish(frames);
                    bytes = &bytes[end + 1..];
                }
            }
        }
    }

    /// Ends the message in hand, as when the connection closes.
    pub fn finish(&mut self, frames: &mut Vec<Frame>) {
        let mut frame = std::mem::take(&mut self.frame);
        frame.truncated |= matches!(self.state, State::Counted { .. });
        if !frame.bytes.trim_ascii().is_empty() {
            frames.push(frame);
        }
    }

    fn append(&mut self, part: &[u8]) {
        let room = LONGEST_MESSAGE - self.frame.bytes.len();
        self.frame.truncated |= part.len() > room;
        self.frame.bytes.extend_from_slice(&part[..part.len().min(room)]);
    }
}
