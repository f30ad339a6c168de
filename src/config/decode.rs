//! Turns a file, however an editor saved it, into plain text with `\n` line ends.

/// Bytes that are not UTF-8 become U+FFFD. That is harmless in a comment; readers refuse it in a value.
pub fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.replace("\r\n", "\n")
        .trim_end_matches('\u{1a}')
        .chars()
        .filter_map(|c| match c {
            '\r' => Some('\n'),
            // Invisible, and picked up by copying from web pages or joining files.
            '\u{a0}' | '\u{202f}' => Some(' '),
            '\u{feff}' | '\u{200b}' => None,
            c => Some(c),
        })
        .collect()
}

/// A secret without the spaces and the pair of quotes around it. Docker's `--env-file` keeps the quotes that a shell drops.
pub fn unquoted(secret: &str) -> &str {
    let secret = secret.trim();
    ['"', '\''].iter().find_map(|quote| secret.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(secret)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let mut text = String::from_utf16_lossy(&units);
    if !odd.is_empty() {
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}
