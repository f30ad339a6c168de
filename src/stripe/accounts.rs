//! Stripe accounts and their signing secrets.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::signature::Key;
use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::scan::Content;

/// The account of `STRIPE_WEBHOOK_SECRET`.
pub const DEFAULT: &str = "default";

/// Each secret costs a hash of every request's body.
const MAX_SECRETS: usize = 16;

pub type Accounts = HashMap<String, Arc<[Key]>>;

pub fn is_valid_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
}

/// Editors' backups are no accounts, and no faults either.
pub fn is_account_file(name: &str) -> bool {
    !name.ends_with(['~', '#'])
}

pub fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub fn parse_file(path: &Path, content: &Content) -> Result<Arc<[Key]>, Faults> {
    let name = name_of(path);
    if name == DEFAULT {
        return Err(Faults::whole_file(path, "the account `default` takes its secret from STRIPE_WEBHOOK_SECRET"));
    }
    if !is_valid_name(&name) {
        return Err(Faults::whole_file(
            path,
            "an account's file is named with up to 64 letters, digits, - and _, and no extension",
        ));
    }
    let bytes = content.as_ref().map_err(|cause| Faults::whole_file(path, cause))?;
    parse_secrets(&decode(bytes), Faults::of(path))
}

/// Secrets, one a line or comma-separated, with `#` comments.
pub fn parse_secrets(text: &str, mut faults: Faults) -> Result<Arc<[Key]>, Faults> {
    let mut keys = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let line = line.split(" #").next().unwrap_or_default().trim();
        if line.starts_with('#') {
            continue;
        }
        for secret in
            line.split(',').map(|secret| secret.trim().trim_matches(['"', '\''])).filter(|secret| !secret.is_empty())
        {
            if !secret.bytes().all(|b| b.is_ascii_graphic()) {
                faults.add(number, "a secret holds a space or a character that is not ASCII: write each secret alone");
            } else if ["sk_", "rk_", "pk_"]
                .iter()
                .any(|kind| ["live_", "test_"].iter().any(|mode| secret.starts_with(&format!("{kind}{mode}"))))
            {
                faults.add(number, "this is an API key: the endpoint's signing secret starts with whsec_");
            } else if secret.contains("=whsec_") {
                faults.add(number, "write the secret alone, without NAME= before it");
            } else if secret == "whsec_" {
                faults.add(number, "the secret ends after whsec_");
            } else {
                keys.push(Key::new(secret));
            }
        }
    }
    if keys.is_empty() && faults.list.is_empty() {
        faults.add(None, "it holds no secret");
    } else if keys.len() > MAX_SECRETS {
        faults.add(None, format!("it holds more than {MAX_SECRETS} secrets"));
    }
    faults.or(Some(keys.into()))
}
