//! Debian's dnsmasq, as the DNS server of a plant whose domain is `plant.example`.

use crate::lab::Lab;
use crate::process::Running;

/// The TXT keys of a usable IS-04 API over HTTP, without its priority.
pub const IS_04: &str = "api_ver=v1.3 api_proto=http api_auth=false";

/// The records that a server is started with.
#[derive(Default)]
pub struct Zone(Vec<String>);

impl Zone {
    /// Advertises `_nmos-API._tcp` at a port of `server.plant.example`, which is 127.0.0.1.
    pub fn add(&mut self, api: &str, port: u16, keys: &str) -> &mut Self {
        let service = format!("_nmos-{api}._tcp.plant.example");
        let instance = format!("instance-{port}.{service}");
        self.0.extend([
            format!("ptr-record={service},{instance}"),
            format!("srv-host={instance},server.plant.example,{port}"),
            format!("txt-record={instance},{}", keys.replace(' ', ",")),
        ]);
        self
    }

    /// Serves the zone on loopback, in the caller's network namespace. It forwards nothing.
    pub fn serve(&self, lab: &Lab, port: u16) -> Running {
        lab.write("dnsmasq.conf", self.0.join("\n") + "\n");
        let mut server = lab.start(&format!(
            "exec dnsmasq --keep-in-foreground --conf-file=dnsmasq.conf --no-resolv --no-hosts \
             --pid-file= --log-facility=- --listen-address=127.0.0.1 --bind-interfaces \
             --port={port} --local=/example/ --host-record=server.plant.example,127.0.0.1"
        ));
        server.wait_for("started");
        server
    }
}
