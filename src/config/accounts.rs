//! The settings of the named accounts.

use std::path::PathBuf;
use std::sync::Arc;

use super::keyring::Keyring;
use super::source::Source;
use super::{setting, settings, units};

#[derive(Clone)]
pub struct AccountSettings {
    pub keyring: Arc<Keyring>,
    pub folder: Option<PathBuf>,
    pub max_bytes: Option<u64>,
}

impl AccountSettings {
    pub fn read(source: &mut Source) -> Self {
        Self {
            keyring: source.keyring.clone(),
            folder: settings::folder(source, setting::ACCOUNTS_DIR),
            max_bytes: source.parse(setting::ACCOUNT_MAX_BYTES, units::size),
        }
    }
}
