//! Drives the built program against a real nats-server, over loopback.
//!
//! `NATS_SERVER` picks the server's binary; otherwise it is `.tools/nats-server`, then the one on
//! `PATH`. `make test` fetches one where there is none.

mod accounts;
mod bus_access;
mod bus_outages;
mod commands;
mod dev;
mod limits;
mod reload;
mod route_files;
mod routing;
mod routing_model;
mod settings;
mod signatures;
mod streams;
mod support;
mod webhook;
mod backfill;
mod finding;
mod follow;
mod parking;
mod stored_format;
