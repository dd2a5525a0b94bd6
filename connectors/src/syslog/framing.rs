//! Cuts a TCP stream into syslog messages, in either framing of RFC 6587.

/// The rest of a longer message is discarded.
pub(super) const LONGEST_MESSAGE: usize = 64 * 1024;

/// Takes a connection's bytes in pieces of any size. The first bytes decide the framing.
#[derive(Default)]
pub(super) struct Framer {
    state: State,
    message: Vec<u8>,
}

#[derive(Default, Clone, Copy)]
enum State {
    /// At the start, or after a counted message: `message` holds what may be a length.
    #[default]
    Length,
    Counted {
        missing: usize,
    },
    Lines,
}

impl Framer {
    pub fn feed(&mut self, mut bytes: &[u8], messages: &mut Vec<Vec<u8>>) {
        while let Some(&byte) = bytes.first() {
            match self.state {
                State::Length => {
                    let length = self.message.strip_suffix(b" ").and_then(|n| str::from_utf8(n).ok()?.parse().ok());
                    match (length, byte) {
                        // A line may begin with a number too, so a length must be followed by a priority.
                        (Some(missing @ 1..), b'<') => {
                            self.message.clear();
                            self.state = State::Counted { missing };
                        }
                        (_, b'\n' | b'\r') if self.message.is_empty() => bytes = &bytes[1..],
                        (None, b'0'..=b'9' | b' ') if self.message.len() < 10 => {
                            self.message.push(byte);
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
                        self.finish(messages);
                        self.state = State::Length;
                    }
                    bytes = rest;
                }
                State::Lines => {
                    let Some(end) = memchr::memchr2(b'\n', 0, bytes) else { return self.append(bytes) };
                    self.append(&bytes[..end]);
                    self.finish(messages);
                    bytes = &bytes[end + 1..];
                }
            }
        }
    }

    /// Ends the message in hand, as when the connection closes.
    pub fn finish(&mut self, messages: &mut Vec<Vec<u8>>) {
        let message = std::mem::take(&mut self.message);
        if !message.trim_ascii().is_empty() {
            messages.push(message);
        }
    }

    fn append(&mut self, part: &[u8]) {
        self.message.extend_from_slice(&part[..part.len().min(LONGEST_MESSAGE - self.message.len())]);
    }
}
