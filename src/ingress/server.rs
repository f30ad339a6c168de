//! Serves an app on hyper's own connection builder, since `axum::serve` has no time-outs and a stalled
//! connection would hold up its shutdown.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::response::Response;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connections::{Connection, Connections};
use crate::telemetry::throttle::Throttle;

/// Bounds a request's headers too.
const READ_BUFFER_BYTES: usize = 32 << 10;
const LINGER: Duration = Duration::from_secs(2);

/// What answers a server's requests. Each connection has a clone.
pub trait App: Clone + Send + Sync + 'static {
    fn answer(
        &self,
        request: Request<Incoming>,
        connection: &Arc<Connection>,
    ) -> impl Future<Output = Result<Response, Infallible>> + Send;
}

impl App for Router {
    async fn answer(
        &self,
        mut request: Request<Incoming>,
        connection: &Arc<Connection>,
    ) -> Result<Response, Infallible> {
        request.extensions_mut().insert(connection.clone());
        TowerToHyperService::new(self.clone()).call(request).await
    }
}

pub struct Server {
    listener: TcpListener,
    pub addr: SocketAddr,
}

impl Server {
    /// `setting` names the address in an error.
    pub fn bind(addr: SocketAddr, setting: &str) -> anyhow::Result<Self> {
        let listen = || {
            let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(addr)?;
            socket.listen(4096)
        };
        let listener = listen().with_context(|| format!("cannot listen on {addr} ({setting})"))?;
        Ok(Self { addr: listener.local_addr()?, listener })
    }

    /// Returns once `stop` is cancelled and the requests in flight are answered.
    pub async fn run(self, app: impl App, max_connections: usize, header_timeout: Duration, stop: CancellationToken) {
        static FAILURES: Throttle = Throttle::new();
        let mut http = http1::Builder::new();
        // With half_close, a handler is not dropped midway when its client leaves.
        http.timer(TokioTimer::new())
            .header_read_timeout(header_timeout)
            .max_buf_size(READ_BUFFER_BYTES)
            .half_close(true)
            .writev(false);
        let connections = Connections::new(max_connections);
        let tasks = TaskTracker::new();
        // A busy router comes back to this loop only now and then, so it takes a few connections each time.
        let mut turns = (0..(max_connections / 64).max(1)).cycle();
        while let Some(accepted) = stop.run_until_cancelled(self.listener.accept()).await {
            match accepted {
                Ok((stream, _)) => {
                    if let Some(connection) = connections.admit() {
                        tasks.spawn(serve(stream, connection, http.clone(), app.clone(), stop.child_token()));
                    }
                    // Under a flood, each new connection must be read before a thousand more push it out.
                    if turns.next() == Some(0) {
                        tokio::task::yield_now().await;
                    }
                }
                Err(cause) => {
                    FAILURES.run(|suppressed| tracing::warn!(%cause, suppressed, "cannot accept a connection"));
                    // Most likely the process is out of file descriptors.
                    let pause = if connections.evict_one() { 1 } else { 50 };
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                }
            }
        }
        drop(self.listener);
        tasks.close();
        tasks.wait().await;
    }
}

async fn serve(
    mut stream: TcpStream,
    connection: Arc<Connection>,
    http: http1::Builder,
    app: impl App,
    stop: CancellationToken,
) {
    let _ = stream.set_nodelay(true);
    let service = service_fn(|request| app.answer(request, &connection));
    let converse = async {
        {
            let mut exchange = std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            if stop.run_until_cancelled(exchange.as_mut()).await.is_none() {
                exchange.as_mut().graceful_shutdown();
                // A client that has not finished its request has no work in flight to wait for.
                while tokio::time::timeout(LINGER, exchange.as_mut()).await.is_err() && connection.is_working() {}
                return None;
            }
        }
        let upgrade = connection.take_upgrade();
        if upgrade.is_none() {
            stop.run_until_cancelled(linger(&mut stream)).await;
        }
        upgrade
    };
    let upgrade = tokio::select! {
        biased;
        upgrade = converse => upgrade,
        () = connection.evicted.notified() => None,
    };
    connection.close();
    if let Some(upgrade) = upgrade {
        upgrade(stream, stop).await;
    }
}

/// Closing with unread bytes would reset the connection, and the client would never see its 413.
async fn linger(stream: &mut TcpStream) {
    let _ = tokio::io::AsyncWriteExt::shutdown(stream).await;
    let mut scrap = vec![0; 8 << 10];
    let _ =
        tokio::time::timeout(LINGER, async { while stream.read(&mut scrap).await.is_ok_and(|read| read > 0) {} }).await;
}
