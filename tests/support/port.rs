//! Reserves loopback ports, so that tests running in parallel never get the same port.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use socket2::{Domain, Socket, Type};

/// A port reserved by a socket that is bound but not listening. Linux will not assign the port to
/// anyone else, but still lets a server that sets `SO_REUSEADDR` listen on it. So tests do not race
/// for ports and need no retries.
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

    /// Reserves a port and listens on it, so that a server fails with "address already in use".
    pub fn taken() -> Self {
        let port = Self::reserve();
        port.socket.listen(1).unwrap();
        port
    }

    /// Returns a second handle to this port. The port stays reserved until both handles are
    /// dropped.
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
