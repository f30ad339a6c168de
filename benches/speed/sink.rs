//! An HTTP server that answers 200 to everything.

use anyhow::Result;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

/// Passes each request's body to `on_body`.
pub async fn serve(listener: TcpListener, on_body: impl Fn(&[u8]) + Clone + Send + 'static) -> Result<()> {
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let on_body = on_body.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let on_body = on_body.clone();
            async move {
                let body = request.into_body().collect().await?;
                on_body(&body.to_bytes());
                Ok::<_, hyper::Error>(Response::new(Full::new(Bytes::from_static(b"ok"))))
            }
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
