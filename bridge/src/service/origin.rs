//! Where a connection comes from, for fairness between clients.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// All connections of one origin share one turn, and one allowance.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Origin {
    /// A Unix socket, or a stream of the caller's own.
    #[default]
    Local,
    Network(IpAddr),
    #[cfg(all(feature = "ble", feature = "share", target_os = "linux"))]
    Bluetooth([u8; 6]),
}

impl Origin {
    /// One machine commonly has a whole IPv6 /64, so that counts as one address.
    pub(crate) fn of(peer: Option<SocketAddr>) -> Self {
        let Some(peer) = peer else { return Self::Local };
        Self::Network(match peer.ip().to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local => f.write_str("a local client"),
            Self::Network(address) => address.fmt(f),
            #[cfg(all(feature = "ble", feature = "share", target_os = "linux"))]
            Self::Bluetooth(address) => {
                f.write_str(&address.map(|byte| format!("{byte:02X}")).join(":"))
            }
        }
    }
}
