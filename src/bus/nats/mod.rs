//! Speaking to JetStream: requests, streams, consumers and scans. Nothing here knows what an event is.

pub mod api;
pub mod broken;
pub mod connect;
pub mod consumer;
pub mod error;
pub mod headers;
pub mod limits;
pub mod locate;
pub mod names;
pub mod notices;
pub mod permissions;
pub mod pull;
pub mod refused_size;
pub mod rewrite;
pub mod scan;
pub mod store;
pub mod stream_info;
pub mod unanswered;
pub mod version;
pub mod versioned;
