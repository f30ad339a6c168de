//! Drives the built program against a real nats-server, over loopback.
//!
//! `NATS_SERVER` picks the server's binary; otherwise it is `.tools/nats-server`, then the one on
//! `PATH`. `make test` fetches one where there is none.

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
