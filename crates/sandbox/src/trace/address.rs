//! The addresses that an action gives to the calls for sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::process::Process;

pub enum Address {
    Path(Vec<u8>),
    /// It names a Unix socket that has no file.
    Abstract,
    Internet(SocketAddr),
    /// It belongs to another family, such as the one for talking to the kernel.
    Other,
}

impl Address {
    /// Reads the `sockaddr` of `length` bytes that lies at `address` in the memory of `process`.
    pub fn read(process: Process, address: u64, length: u64) -> io::Result<Address> {
        let mut bytes = vec![0; (length as u32 as usize).min(size_of::<libc::sockaddr_un>())];
        process.read(address, &mut bytes)?;
        Ok(Address::parse(&bytes).unwrap_or(Address::Other))
    }

    fn parse(bytes: &[u8]) -> Option<Address> {
        let (family, rest) = bytes.split_first_chunk()?;
        let internet = |host: IpAddr| {
            Some(Address::Internet(SocketAddr::new(host.to_canonical(), u16::from_be_bytes(*rest.first_chunk()?))))
        };
        match i32::from(u16::from_ne_bytes(*family)) {
            libc::AF_UNIX if *rest.first()? == 0 => Some(Address::Abstract),
            libc::AF_UNIX => Some(Address::Path(rest.split(|byte| *byte == 0).next()?.to_vec())),
            libc::AF_INET => internet(IpAddr::from(*rest.get(2..)?.first_chunk::<4>()?)),
            // Four bytes of flow information stand between the port and the address.
            libc::AF_INET6 => internet(IpAddr::from(*rest.get(6..)?.first_chunk::<16>()?)),
            _ => None,
        }
    }
}

/// Tells the servers that an action has started itself from those that were there.
#[derive(Default)]
pub struct OwnServers {
    /// The ports that it has bound. For port 0 the kernel has chosen one.
    ports: Vec<u16>,
}

impl OwnServers {
    pub fn bind(&mut self, address: SocketAddr) {
        self.ports.push(address.port());
    }

    pub fn include(&self, address: SocketAddr) -> bool {
        /// Linux chooses ports from here on, unless it is told otherwise.
        const FIRST_CHOSEN_PORT: u16 = 32768;
        let is_bound = |port: &u16| *port == address.port() || *port == 0 && address.port() >= FIRST_CHOSEN_PORT;
        // The C library connects to port 0 to sort the addresses of a name, and sends nothing.
        address.port() == 0
            || (address.ip().is_loopback() || address.ip().is_unspecified()) && self.ports.iter().any(is_bound)
    }
}
