//! Telling people of problems: once for the whole deployment, and no more often than is worth reading.

mod journal;
mod message;
mod receiver;
mod sender;

pub use message::Message;
pub use receiver::{Heartbeat, Receiver};
pub use sender::Sender;
