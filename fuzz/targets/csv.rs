//! CSV gives rows or rejects.

#![no_main]

use espial_connectors::file::FileFormat;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| espial_fuzz::read_file(bytes, FileFormat::Csv));
