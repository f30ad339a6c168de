//! Settings, and the reading and reloading of the files that people write.

pub mod accounts;
pub mod alerts;
pub mod data_dir;
pub mod decode;
pub mod fault;
pub mod keyring;
pub mod nats;
#[cfg(test)]
pub mod properties;
pub mod reload;
pub mod scan;
pub mod setting;
pub mod settings;
pub mod source;
pub mod stripe;
pub mod units;
pub mod yaml;
