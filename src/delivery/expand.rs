//! `${VAR}` in a destination's values.

/// `$${` stands for a literal `${`. An error never shows the text, which may hold a secret.
pub fn expand(text: &str) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or("a variable is written ${NAME}, with letters, digits and _, and has no default")?;
        let value = std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        expanded.push_str(value.ok_or_else(|| format!("the variable {name} is not set, or is empty"))?.trim());
        rest = after;
    }
    Ok(expanded + rest)
}
