//! The policy between models of JetStream, of the delivery records and of handlers, on a clock that only tests move.

mod fairness;
mod order;
mod simulation;
mod world;
