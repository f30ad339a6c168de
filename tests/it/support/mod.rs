//! What the tests share. Every process and socket here ends when its value is dropped.
//!
//! ```ignore
//! let nats = Nats::start().await;
//! let router = Router::with(&nats).routes("stripe.shop: [shop.example.com]").serve().await;
//! let event = Event::for_site("shop.example.com");
//! assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);
//! assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
//! ```
//!
//! Futures that wait are not `Send`: run them side by side with `join!`, and spawn only a `Sender`.

mod cluster;
mod event;
mod http;
mod nats;
mod port;
mod process;
mod proxy;
mod receiver;
mod router;
mod sender;
mod setup;
mod signer;
mod stripe;
mod tls;
mod wait;

pub use cluster::Cluster;
pub use event::{Event, fresh_id};
pub use http::{RawConnection, Response, client, get};
pub use nats::{Nats, Stored, nats_server};
pub use port::Port;
pub use process::{Output, Process};
pub use proxy::Proxy;
pub use receiver::{Answer, Received, Receiver};
pub use router::Router;
pub use sender::Sender;
pub use setup::{ADMIN_TOKEN, ROUTES, SECRET, Setup, libfaketime};
pub use signer::{now, sign, sign_at, v1};
pub use stripe::{API_KEY, StripeAccount, StripeApi, path_of};
pub use tls::Authority;
pub use wait::{eventually, eventually_within};
