//! Drives the built program against a real nats-server, over loopback.
//!
//! `NATS_SERVER` picks the server's binary; otherwise it is `.tools/nats-server`, then the one on
//! `PATH`. `make test` fetches one where there is none.
//!
//! To write a test:
//!
//! - Wait for a condition with `eventually`, and never for a fixed time. The tests share a loaded machine.
//! - To wait less for one of the router's own intervals, pass it through `clock::shortened` and start the router with
//!   `Setup::hurried`. Only a debug build can be hurried.
//! - Take a port from `Port::reserve` or bind port 0, so that any number of runs can share a machine.
//! - Mark a test that needs more than `make test` has with `#[ignore]` and what it needs. It never returns early.
//! - In `.config/nextest.toml`, put a test that keeps a core busy in the group `busy`, and one that depends on the
//!   server's version in the profile `oldest-nats`.

mod accounts;
mod asking;
mod backfill;
mod bus_access;
mod bus_outages;
mod commands;
mod console;
mod delivery;
mod deployment;
mod dev;
mod faults;
mod finding;
mod follow;
mod layout;
mod ledger;
mod limits;
mod manual;
mod metrics;
mod parking;
mod problems;
mod recipes;
mod reload;
mod removing;
mod room;
mod route_files;
mod routing;
mod routing_model;
mod settings;
mod signatures;
mod stored_format;
mod streams;
mod support;
mod tenants;
mod upgrade;
mod webhook;
