//! One Stripe webhook endpoint for many sites. docs/architecture.md shows how the parts fit.
//!
//! Modules follow an event's way, and imports point down this list only: cli, app, admin, ops, ingress,
//! delivery, dispatch, ownership, bus, routing, stripe, telemetry, config. The rest are small helpers for all.

mod admin;
mod app;
mod bus;
mod cli;
mod clock;
mod config;
mod delivery;
mod dispatch;
mod http_client;
mod ingress;
mod ops;
mod ownership;
mod pinned_tls;
mod routing;
mod stripe;
mod telemetry;
mod text;

/// With many requests in flight it takes less CPU than the C library's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}
