//! A TCP proxy that breaks on demand.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Default)]
struct Link {
    cuts: u64,
    down: bool,
    holding_requests: bool,
    holding_replies: bool,
}

pub struct Proxy {
    addr: SocketAddr,
    link: watch::Sender<Link>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn start(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (link, watcher) = watch::channel(Link::default());
        Self {
            addr: listener.local_addr().unwrap(),
            link,
            _task: AbortOnDropHandle::new(tokio::spawn(accept(listener, target, watcher))),
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn nats_url(&self) -> String {
        format!("nats://{}", self.addr)
    }

    /// Closes every connection, losing what was held, and each new one until `restore`.
    pub fn cut(&self) {
        self.link.send_modify(|link| {
            link.cuts += 1;
            link.down = true;
        });
    }

    /// Keeps connections open and passes nothing either way.
    pub fn stall(&self) {
        self.link.send_modify(|link| {
            link.holding_requests = true;
            link.holding_replies = true;
        });
    }

    /// Passes what the client sends and holds what the target answers.
    pub fn hold_replies(&self) {
        self.link.send_modify(|link| link.holding_replies = true);
    }

    pub fn restore(&self) {
        self.link.send_modify(|link| {
            *link = Link { cuts: link.cuts, ..Link::default() };
        });
    }
}

async fn accept(listener: TcpListener, target: SocketAddr, link: watch::Receiver<Link>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        let state = *link.borrow();
        if !state.down {
            connections.spawn(relay(client, target, link.clone(), state.cuts));
        }
        while connections.try_join_next().is_some() {}
    }
}

async fn relay(client: TcpStream, target: SocketAddr, mut link: watch::Receiver<Link>, cuts: u64) {
    let Ok(server) = TcpStream::connect(target).await else {
        return;
    };
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let (from_client, to_client) = client.into_split();
    let (from_server, to_server) = server.into_split();
    let requests = pump(from_client, to_server, link.clone(), |l| l.holding_requests);
    let replies = pump(from_server, to_client, link.clone(), |l| l.holding_replies);
    tokio::select! {
        biased;
        _ = link.wait_for(|link| link.cuts != cuts) => {}
        () = requests => {}
        () = replies => {}
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut link: watch::Receiver<Link>,
    held: fn(&Link) -> bool,
) {
    let mut buffer = vec![0; 16 * 1024];
    while let Ok(read @ 1..) = from.read(&mut buffer).await {
        let open = link.wait_for(|link| !held(link)).await.is_ok();
        if !open || to.write_all(&buffer[..read]).await.is_err() {
            return;
        }
    }
}
