//! The running process: wiring, reloads, background tasks and shutdown.

pub mod accounts;
pub mod daemon;
mod nats_config;
mod nats_log;
pub mod nats_server;
pub mod router;
mod routes;
mod stripe;
mod tasks;
