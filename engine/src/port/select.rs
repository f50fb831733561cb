//! Choosing the best port that works, and saying why it is not a better one.

use super::{NullOut, ReceivePort, SendPort, UdpIn, UdpOut, xdp};
use crate::host::{Link, Route};
use crate::wire::{sdp::Description, udp::Mac};
use crate::{Error, Result, refuse};
use std::net::Ipv4Addr;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Choice {
    /// AF_XDP where it works, and otherwise UDP.
    #[default]
    Auto,
    Xdp,
    Udp,
    Null,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Network {
    /// `None` leaves it to the routing table.
    pub interface: Option<String>,
    pub choice: Choice,
}

fn first_address(description: &Description) -> Result<Ipv4Addr> {
    let first = description.transports().next().map(|(_, transport)| *transport.destination.ip());
    first.ok_or_else(|| Error::input("there is no flow to carry"))
}

impl Network {
    fn link(&self) -> Result<Option<Link>> {
        self.interface.as_deref().map(Link::usable).transpose()
    }

    /// `None` means that UDP is to be used instead.
    fn try_xdp<P>(&self, open: impl FnOnce() -> Result<P>) -> Result<Option<P>> {
        match self.choice {
            Choice::Xdp => open().map(Some).map_err(|error| error.within("cannot use AF_XDP")),
            Choice::Auto => Ok(open()
                .inspect(|_| log::info!("using AF_XDP, the fastest port that works here"))
                .inspect_err(|error| log::info!("using UDP, not AF_XDP: {error}"))
                .ok()),
            Choice::Udp | Choice::Null => Ok(None),
        }
    }

    /// The addresses that packets would come from, with no port opened. They are zero if there is no route yet.
    pub fn origin(&self, description: &Description) -> Result<(Mac, Ipv4Addr)> {
        let route = Route::to(first_address(description)?, self.link()?.as_ref());
        Ok(route.map_or(([0; 6], Ipv4Addr::UNSPECIFIED), |route| (route.link.mac, route.source)))
    }

    pub fn open_sending(&self, description: &Description) -> Result<Box<dyn SendPort>> {
        let link = self.link()?;
        if self.choice == Choice::Null {
            return Ok(Box::new(NullOut::new(description)?));
        }
        let address = first_address(description)?;
        let route = Route::to(address, link.as_ref())?;
        let xdp = self.try_xdp(|| {
            if route.local {
                refuse!("{address} is this machine's own, and only the kernel's stack delivers to that");
            }
            xdp::XdpOut::open(description, &route)
        })?;
        Ok(match xdp {
            Some(port) => Box::new(port),
            None => Box::new(UdpOut::open(description, &route)?),
        })
    }

    pub fn open_receiving(&self, description: &Description) -> Result<Box<dyn ReceivePort>> {
        if self.choice == Choice::Null {
            refuse!("the null port only sends; receive with --backend auto, xdp or udp, or from --pcap");
        }
        let address = first_address(description)?;
        let link = self.link()?.map_or_else(|| Link::receiving(address), |link| Ok(Some(link)))?;
        let xdp = self.try_xdp(|| match &link {
            Some(link) => xdp::XdpIn::open(description, link),
            None => refuse!("it needs one interface, and {address} names none; give --iface"),
        })?;
        if let Some(port) = xdp {
            return Ok(Box::new(port));
        }
        let port = UdpIn::open(description, link.as_ref())?;
        port.shortfall(description).inspect(|shortfall| log::warn!("{shortfall}"));
        Ok(Box::new(port))
    }
}
