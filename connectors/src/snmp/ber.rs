//! The little of BER that SNMP uses: one-byte tags and definite lengths.
//!
//! It is not left to an ASN.1 library, so that a number that an agent has encoded loosely cannot cost the whole trap.

pub(super) const INTEGER: u8 = 0x02;
pub(super) const OCTETS: u8 = 0x04;
pub(super) const OID: u8 = 0x06;
pub(super) const SEQUENCE: u8 = 0x30;
pub(super) const IP_ADDRESS: u8 = 0x40;
pub(super) const TIME_TICKS: u8 = 0x43;

/// Values one after another.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next value's tag and content.
    pub fn any(&mut self) -> Option<(u8, &'a [u8])> {
        let ([tag, first], mut rest) = self.0.split_first_chunk().map(|(head, rest)| (*head, rest))?;
        let mut length = usize::from(first);
        if first >= 0x80 {
            let digits;
            (digits, rest) = rest.split_at_checked(length - 0x80).filter(|(digits, _)| !digits.is_empty())?;
            length = unsigned(digits)?.try_into().ok()?;
        }
        let content;
        (content, self.0) = rest.split_at_checked(length)?;
        Some((tag, content))
    }

    pub fn expect(&mut self, wanted: u8) -> Option<&'a [u8]> {
        self.any().filter(|(tag, _)| *tag == wanted).map(|(_, content)| content)
    }

    pub fn integer(&mut self) -> Option<i64> {
        signed(self.expect(INTEGER)?)
    }
}

/// Whether or not a zero comes before a first byte of 128 or more.
pub(super) fn unsigned(content: &[u8]) -> Option<u64> {
    content.iter().try_fold(0u64, |value, byte| Some(value.checked_mul(256)? | u64::from(*byte)))
}

pub(super) fn signed(content: &[u8]) -> Option<i64> {
    let (first, rest) = content.split_first()?;
    rest.iter().try_fold(i64::from(*first as i8), |value, byte| Some(value.checked_mul(256)? | i64::from(*byte)))
}

/// As numbers with dots between them.
pub(super) fn oid(content: &[u8]) -> Option<String> {
    let mut parts = Vec::new();
    for digits in content.split_inclusive(|byte| *byte < 0x80) {
        digits.last().filter(|last| **last < 0x80)?;
        let number =
            digits.iter().try_fold(0u64, |value, byte| Some(value.checked_mul(128)? | u64::from(byte & 0x7f)))?;
        // The first number stands for two.
        let first = (number / 40).min(2);
        parts.push(if parts.is_empty() { format!("{first}.{}", number - 40 * first) } else { number.to_string() });
    }
    Some(parts.join("."))
}

pub(super) fn encode(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = match u8::try_from(content.len()) {
        Ok(short @ ..0x80) => vec![short],
        _ => [&[0x82][..], &(content.len() as u16).to_be_bytes()].concat(),
    };
    [&[tag][..], &length, content].concat()
}
