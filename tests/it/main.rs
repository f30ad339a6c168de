//! Drives the built program against a real nats-server, over loopback.
//!
//! `NATS_SERVER` picks the server's binary; otherwise it is `.tools/nats-server`, then the one on
//! `PATH`. `make test` fetches one where there is none.

mod support;
