//! What `ptp4l` knows of the clock, asked through its management socket (IEEE 1588 §15).

use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Lock, Ptp};
use std::os::unix::{fs::PermissionsExt, net::UnixDatagram};
use std::path::{Path, PathBuf};
use std::{fs, io, time::Duration};

/// Where linuxptp 3, 4 and later put it. Any user may read those that end in `ro`.
const SOCKETS: [&str; 4] = [
    "/var/run/ptp/ptp4lro",
    "/var/run/ptp4lro",
    "/var/run/ptp/ptp4l",
    "/var/run/ptp4l",
];
const CURRENT: u16 = 0x2001;
const PARENT: u16 = 0x2002;
const PORT: u16 = 0x2004;
/// Where a reply's data set starts.
const DATA: usize = 54;
const PATIENCE: Duration = Duration::from_millis(300);

struct Client {
    socket: UnixDatagram,
    /// `ptp4l` answers to a path. An abstract name would not reach across network namespaces.
    path: PathBuf,
}

impl Drop for Client {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

impl Client {
    fn connect(server: &Path) -> io::Result<Self> {
        let name = format!("grainline.{:08x}", fastrand::u32(..));
        let bind = |path: PathBuf| UnixDatagram::bind(&path).map(|socket| Self { socket, path });
        let client = bind(server.with_file_name(&name))
            .or_else(|_| bind(std::env::temp_dir().join(&name)))?;
        // Only the socket that we are connected to can send to ours.
        client.socket.connect(server)?;
        fs::set_permissions(&client.path, fs::Permissions::from_mode(0o666))?;
        client.socket.set_read_timeout(Some(PATIENCE))?;
        client
            .socket
            .set_write_timeout(Some(PATIENCE))
            .map(|()| client)
    }

    fn ask(&self, domain: u8, id: u16) -> io::Result<()> {
        let mut request = [0; DATA];
        request[..5].copy_from_slice(&[0x0d, 2, 0, DATA as u8, domain]);
        request[29..34].copy_from_slice(&[1, 0, 0, 4, 0x7f]);
        // To any port of any clock, with no hop into the network.
        request[34..44].fill(0xff);
        request[48..].copy_from_slice([1, 2, id].map(u16::to_be_bytes).as_flattened());
        self.socket.send(&request).map(drop)
    }

    /// The next reply's domain, id and data set.
    fn reply(&self) -> io::Result<(u8, u16, [u8; 32])> {
        let mut bytes = [0; 256];
        self.socket.recv(&mut bytes)?;
        let id = if bytes[48..50] == [0, 1] {
            u16::from_be_bytes([bytes[52], bytes[53]])
        } else {
            0
        };
        Ok((bytes[4], id, std::array::from_fn(|at| bytes[DATA + at])))
    }

    fn state(&self) -> io::Result<Ptp> {
        // It answers only in its own domain.
        (0..=u8::MAX).try_for_each(|domain| self.ask(domain, CURRENT))?;
        let (domain, _, current) = self.reply()?;
        self.ask(domain, PORT)
            .and_then(|()| self.ask(domain, PARENT))?;
        let mut states = Vec::new();
        let parent = loop {
            match self.reply()? {
                (_, PARENT, data) => break data,
                (_, PORT, data) if states.len() < 1024 => states.push(data[10]),
                _ => return Err(io::Error::other("it gave an answer that we cannot read")),
            }
        };
        let by_state = [
            (9, Lock::Locked),
            (8, Lock::Acquiring),
            (6, Lock::Grandmaster),
        ];
        let lock = by_state
            .iter()
            .find(|entry| states.contains(&entry.0))
            .map_or(Lock::Searching, |entry| entry.1);
        let offset = TimeSpan::from_nanos(
            i64::from_be_bytes(std::array::from_fn(|at| current[2 + at])) >> 16,
        );
        Ok(Ptp {
            grandmaster: std::array::from_fn(|at| parent[24 + at]),
            domain,
            lock,
            offset,
        })
    }
}

/// The error says why the clock counts as free-running.
pub fn ptp_state(socket: Option<&Path>) -> Result<Ptp, String> {
    let usual = || SOCKETS.iter().map(Path::new).find(|path| path.exists());
    let server = socket.or_else(usual).ok_or("ptp4l is not running")?;
    Client::connect(server)
        .and_then(|client| client.state())
        .map_err(|error| format!("ptp4l does not answer at {}: {error}", server.display()))
}
