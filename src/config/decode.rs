//! Turns a file, however an editor saved it, into plain text with `\n` line ends.

/// UTF-8, or UTF-16 with a byte-order mark. Other bytes become U+FFFD. That is harmless in a comment; readers refuse
/// it in a value.
pub fn decode(bytes: &[u8]) -> String {
    encoding_rs::UTF_8.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n")
}

/// A secret's file. What nobody would notice there, and would make it another secret, is refused.
pub fn decode_secret(bytes: &[u8]) -> Result<String, String> {
    let text = decode(bytes);
    match text.contains(['\0', '\u{1a}', '\u{200b}', '\u{feff}', char::REPLACEMENT_CHARACTER]) {
        true => Err("the file holds an invisible character, or is not text: save the secret anew as UTF-8".into()),
        false => Ok(text),
    }
}

/// A secret without the spaces and the pair of quotes around it. Docker's `--env-file` keeps the quotes that a shell drops.
pub fn unquoted(secret: &str) -> &str {
    let secret = secret.trim();
    ['"', '\''].iter().find_map(|quote| secret.strip_prefix(*quote)?.strip_suffix(*quote)).unwrap_or(secret)
}
