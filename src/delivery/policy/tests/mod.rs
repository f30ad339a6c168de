//! The policy between models of JetStream, of the delivery records and of handlers, on a clock that only tests move.

mod away;
mod fairness;
mod order;
mod simulation;
mod world;
