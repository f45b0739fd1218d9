//! A loopback port that no other test can be given.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use socket2::{Domain, Socket, Type};

/// Holds a socket that is bound but does not listen. Linux then hands the port to nobody else, yet
/// lets a server that sets `SO_REUSEADDR` listen on it, so there is no race and no retry.
pub struct Port {
    socket: Socket,
    pub number: u16,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        let number = socket.local_addr().unwrap().as_socket().unwrap().port();
        Self { socket, number }
    }

    /// A port that refuses connections for as long as the tests run.
    pub fn closed() -> &'static Self {
        static CLOSED: LazyLock<Port> = LazyLock::new(Port::reserve);
        &CLOSED
    }

    /// A port on which a server cannot listen.
    pub fn taken() -> Self {
        let port = Self::reserve();
        port.socket.listen(1).unwrap();
        port
    }

    /// It stays reserved until both are dropped.
    pub fn share(&self) -> Self {
        Self { socket: self.socket.try_clone().unwrap(), number: self.number }
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.number.fmt(formatter)
    }
}
