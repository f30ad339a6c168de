//! A loopback port that stays ours while its server is down.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::TcpSocket;

/// Chosen by the kernel, and held by a socket that is bound but does not listen.
///
/// Linux lets a server with `SO_REUSEADDR` listen there all the same, refuses connections while
/// none does, and gives the number to no other test. Other systems cannot share a port that way,
/// so there it is only chosen, not held.
pub struct Port {
    addr: SocketAddr,
    _holder: Option<TcpSocket>,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        Self { addr: socket.local_addr().unwrap(), _holder: cfg!(target_os = "linux").then_some(socket) }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }
}
