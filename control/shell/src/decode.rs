//! A file's bytes as text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::{ConfigError, Warning};

/// Joined files leave byte-order marks inside, and DOS ends a file with Ctrl-Z.
pub(crate) const STRAY_MARKS: [char; 2] = ['\u{feff}', '\u{1a}'];

/// Commands are ASCII, so a guess at the code page can spoil only comments and descriptions.
pub(crate) fn decode<'a>(
    name: &str,
    bytes: &'a [u8],
) -> Result<(Cow<'a, str>, Option<Warning>), ConfigError> {
    let at = |line, cause: &str| ConfigError {
        file: Some(name.into()),
        line,
        cause: cause.into(),
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = &bytes[mark..];
    let (mut text, malformed) = encoding.decode_without_bom_handling(bytes);
    let mut warning = None;
    if malformed && encoding == UTF_8 {
        let mut mixed = String::new();
        for (line, number) in bytes.split_inclusive(|&byte| byte == b'\n').zip(1..) {
            if let Ok(line) = str::from_utf8(line) {
                mixed.push_str(line);
                continue;
            }
            mixed.push_str(&WINDOWS_1252.decode_without_bom_handling(line).0);
            let cause = "not UTF-8; this line and others like it are read as Windows-1252";
            warning.get_or_insert_with(|| Warning(at(number, cause)));
        }
        text = mixed.into();
    }
    match text.find('\0') {
        Some(offset) => Err(at(
            1 + text[..offset].matches('\n').count(),
            "a NUL byte: this is not text in UTF-8, UTF-16 or a code page",
        )),
        None => Ok((text, warning)),
    }
}

/// The lines with their numbers, whichever way they end.
pub(crate) fn numbered_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let end = if text.contains('\n') { '\n' } else { '\r' };
    (1..).zip(text.split(end)).flat_map(|(number, line)| {
        let line = line.trim_matches(STRAY_MARKS);
        line.split('\r').map(move |part| (number, part))
    })
}
