//! Which NATS subjects a route or a destination may name.

pub fn check_subject(subject: &str) -> Result<(), String> {
    let cause = if subject.len() > 255 {
        "it is longer than 255 bytes"
    } else if subject.contains(|c: char| c.is_whitespace() || c.is_control()) {
        "it holds a space or a control character"
    } else if subject.contains(['*', '>']) {
        "it holds a wildcard, and must name one subject"
    } else if subject.contains(['{', '}']) {
        "a subject has no placeholders; for a queue for each value of a tag, give the destination `by`"
    } else if subject.split('.').any(str::is_empty) {
        "it is empty, or has a dot at an end or two in a row"
    } else if subject.starts_with('$') || subject.starts_with("_INBOX") {
        "NATS keeps subjects that start with $ or _INBOX for itself"
    } else if subject.split('.').nth(1) == Some("_internal") {
        "the router keeps NAME._internal for its own stores"
    } else {
        return Ok(());
    };
    Err(format!("invalid subject `{}`: {cause}", crate::text::clip(subject, 80)))
}
