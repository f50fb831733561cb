//! What `ptp4l` knows of the clock, asked through its management socket (IEEE 1588 §15).

use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Lock, Ptp};
use std::os::unix::{fs::PermissionsExt, net::UnixDatagram};
use std::path::{Path, PathBuf};
use std::{fs, io, time::Duration};

/// Where linuxptp 3, 4 and later put the socket. Any user may read those that end in `ro`.
const SOCKETS: [&str; 4] = [
    "/var/run/ptp/ptp4lro",
    "/var/run/ptp4lro",
    "/var/run/ptp/ptp4l",
    "/var/run/ptp4l",
];
const TIMEOUT: Duration = Duration::from_millis(300);
/// More answers than this about ports are not believed.
const MAX_PORTS: usize = 1024;

// Offsets in a management message.
const MESSAGE_TYPE: usize = 0;
const VERSION: usize = 1;
const LENGTH: usize = 2;
const DOMAIN: usize = 4;
const SOURCE_PORT_NUMBER: usize = 28;
const CONTROL: usize = 32;
const LOG_INTERVAL: usize = 33;
const TARGET_PORT_IDENTITY: std::ops::Range<usize> = 34..44;
const TLV_TYPE: usize = 48;
const TLV_LENGTH: usize = 50;
const MANAGEMENT_ID: usize = 52;
/// Where a reply's data set starts, and a request ends.
const DATA: usize = 54;

const MANAGEMENT_MESSAGE: u8 = 0x0d;
const MANAGEMENT_CONTROL: u8 = 4;
const NO_INTERVAL: u8 = 0x7f;
const MANAGEMENT_TLV: u16 = 1;

// The data sets that we ask for, each with the offset of the field that we read in it.
const CURRENT_DATA_SET: u16 = 0x2001;
const OFFSET_FROM_MASTER: usize = 2;
const PARENT_DATA_SET: u16 = 0x2002;
const GRANDMASTER_IDENTITY: usize = 24;
const PORT_DATA_SET: u16 = 0x2004;
const PORT_STATE: usize = 10;

// The states of a PTP port.
const MASTER: u8 = 6;
const UNCALIBRATED: u8 = 8;
const SLAVE: u8 = 9;

/// Asks `ptp4l` for the state of the clock, at `socket` or else at its usual places.
///
/// The error says why the clock counts as free-running.
pub fn ptp_state(socket: Option<&Path>) -> Result<Ptp, String> {
    let usual = || SOCKETS.iter().map(Path::new).find(|path| path.exists());
    let server = socket.or_else(usual).ok_or("ptp4l is not running")?;

    Client::connect(server)
        .and_then(|client| client.state())
        .map_err(|error| format!("ptp4l does not answer at {}: {error}", server.display()))
}

/// A message from `ptp4l`. What it does not fill reads as zeros.
struct Reply([u8; 256]);

impl Reply {
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    fn domain(&self) -> u8 {
        self.0[DOMAIN]
    }

    /// Returns the id of the data set that it holds, or `None` if it reports an error.
    fn data_set(&self) -> Option<u16> {
        let holds_data = u16::from_be_bytes(self.field(TLV_TYPE)) == MANAGEMENT_TLV;
        holds_data.then(|| u16::from_be_bytes(self.field(MANAGEMENT_ID)))
    }
}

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
        let client = Self::bind(server.with_file_name(&name))
            .or_else(|_| Self::bind(std::env::temp_dir().join(&name)))?;

        // Only the socket that we are connected to can send to ours, whatever its permissions.
        client.socket.connect(server)?;
        fs::set_permissions(&client.path, fs::Permissions::from_mode(0o666))?;

        client.socket.set_read_timeout(Some(TIMEOUT))?;
        client.socket.set_write_timeout(Some(TIMEOUT))?;
        Ok(client)
    }

    fn bind(path: PathBuf) -> io::Result<Self> {
        let socket = UnixDatagram::bind(&path)?;
        Ok(Self { socket, path })
    }

    /// Sends a GET for one data set.
    fn ask(&self, domain: u8, data_set: u16) -> io::Result<()> {
        let mut request = [0; DATA];
        request[MESSAGE_TYPE] = MANAGEMENT_MESSAGE;
        request[VERSION] = 2;
        request[DOMAIN] = domain;
        request[CONTROL] = MANAGEMENT_CONTROL;
        request[LOG_INTERVAL] = NO_INTERVAL;
        // It goes to any port of any clock. Its hop count stays zero, so it is not passed on.
        request[TARGET_PORT_IDENTITY].fill(0xff);

        let mut put = |at: usize, value: u16| {
            request[at..at + 2].copy_from_slice(&value.to_be_bytes());
        };
        put(LENGTH, DATA as u16);
        put(SOURCE_PORT_NUMBER, 1);
        put(TLV_TYPE, MANAGEMENT_TLV);
        put(TLV_LENGTH, (DATA - MANAGEMENT_ID) as u16);
        put(MANAGEMENT_ID, data_set);

        self.socket.send(&request)?;
        Ok(())
    }

    fn reply(&self) -> io::Result<Reply> {
        let mut bytes = [0; 256];
        self.socket.recv(&mut bytes)?;
        Ok(Reply(bytes))
    }

    fn state(&self) -> io::Result<Ptp> {
        // It answers only in its own domain, so ask in all of them.
        for domain in 0..=u8::MAX {
            self.ask(domain, CURRENT_DATA_SET)?;
        }
        let current = self.reply()?;
        let domain = current.domain();

        // Each port answers for itself. The answer about the parent comes after the last of them.
        self.ask(domain, PORT_DATA_SET)?;
        self.ask(domain, PARENT_DATA_SET)?;
        let mut port_states = Vec::new();
        let parent = loop {
            let reply = self.reply()?;
            match reply.data_set() {
                Some(PARENT_DATA_SET) => break reply,
                Some(PORT_DATA_SET) if port_states.len() < MAX_PORTS => {
                    let [state] = reply.field(DATA + PORT_STATE);
                    port_states.push(state);
                }
                _ => return Err(io::Error::other("it gave an answer that we cannot read")),
            }
        };

        // The offset is in nanoseconds, with 16 bits of fraction.
        let scaled_offset = i64::from_be_bytes(current.field(DATA + OFFSET_FROM_MASTER));
        Ok(Ptp {
            grandmaster: parent.field(DATA + GRANDMASTER_IDENTITY),
            domain,
            lock: lock_of(&port_states),
            offset: TimeSpan::from_nanos(scaled_offset >> 16),
        })
    }
}

/// A clock follows through one port at most, and may be a master on its others.
fn lock_of(port_states: &[u8]) -> Lock {
    if port_states.contains(&SLAVE) {
        Lock::Locked
    } else if port_states.contains(&UNCALIBRATED) {
        Lock::Acquiring
    } else if port_states.contains(&MASTER) {
        Lock::Grandmaster
    } else {
        Lock::Searching
    }
}
