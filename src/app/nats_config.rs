//! The files that the router writes for its own nats-server: the configuration, the password and the URL.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, anyhow};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::{ExposeSecret, SecretString};
use tempfile::NamedTempFile;

use crate::config::data_dir::DataDir;
use crate::config::nats::Login;

const USER: &str = "router";
/// nats-server 2.15 allows a stream 1,000 consumers unless told otherwise. Earlier versions have no such limit, and
/// refuse the field unless it is also used as a variable, as it is here for a limit that is off anyway.
const ANY_NUMBER_OF_CONSUMERS: &str = "limits { default_max_consumers: -1, max_ha_assets: $default_max_consumers }";

pub fn write(data: &DataDir, login: &Login, syncs: bool, is_encrypted: bool) -> anyhow::Result<()> {
    let authorization = match login {
        Login::Password(user, secret) => {
            format!("user: {}, password: {}", quoted(user), quoted(secret.expose_secret()))
        }
        Login::Token(token) | Login::Nkey(token) => format!("token: {}", quoted(token.expose_secret())),
    };
    let jetstream = [
        Some(ANY_NUMBER_OF_CONSUMERS.to_owned()),
        data.disk().map(|disk| format!("max_file_store: {}", disk.max_file_store())),
        syncs.then(|| "sync_interval: always".into()),
        // A variable, so that the key does not lie beside what it encrypts.
        is_encrypted.then(|| "key: $JS_KEY".into()),
    ];
    let jetstream: String = jetstream.into_iter().flatten().map(|line| format!("  {line}\n")).collect();
    let text = format!(
        "# stripe-router writes this file anew at each start.\n\
         host: \"127.0.0.1\"\nauthorization {{ {authorization} }}\njetstream {{\n{jetstream}}}\n"
    );
    write_private(&data.config(), &text)
}

/// A string in NATS's syntax, in which it reads variables too.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The login with the folder's random password, which the first start makes.
pub fn own_login(data: &DataDir) -> anyhow::Result<Login> {
    let path = data.password();
    let stored = match fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        stored => stored.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let password = match stored.trim() {
        "" => {
            let mut bytes = [0; 32];
            getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
            hex::encode(bytes)
        }
        stored => stored.to_owned(),
    };
    // Also when it was there, as a copy of the folder may have made it readable to others.
    write_private(&path, &password)?;
    Ok(Login::Password(USER.into(), password.into()))
}

pub fn write_url(data: &DataDir, login: &Login, port: u16) -> anyhow::Result<()> {
    let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    let secret = |secret: &SecretString| escaped(secret.expose_secret());
    let credentials = match login {
        Login::Password(user, password) => format!("{}:{}", escaped(user), secret(password)),
        Login::Token(token) | Login::Nkey(token) => secret(token),
    };
    write_private(&data.url(), &format!("nats://{credentials}@127.0.0.1:{port}"))
}

/// Replaces the file whole, with one that only its owner can read.
fn write_private(path: &Path, text: &str) -> anyhow::Result<()> {
    let write = || {
        let mut file = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        file.write_all(text.as_bytes())?;
        file.persist(path).map_err(|failure| failure.error)
    };
    write().map(drop).with_context(|| format!("cannot write {}", path.display()))
}
