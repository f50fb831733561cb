//! What `ptp4l` knows of the clock, asked through its management socket (IEEE 1588 §15).

use grainline_proto::media::TimeSpan;
use grainline_proto::wire::sdp::{Lock, Ptp};
use grainline_proto::wire::udp::Mac;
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
/// More answers than this are not believed.
const MAX_REPLIES: usize = 4096;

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

// The data sets that we ask for, each with the offsets of the fields that we read in it.
const CLOCK_DESCRIPTION: u16 = 0x0001;
const PHYSICAL_LAYER: usize = 2;
const CURRENT_DATA_SET: u16 = 0x2001;
const OFFSET_FROM_MASTER: usize = 2;
const PARENT_DATA_SET: u16 = 0x2002;
const GRANDMASTER_IDENTITY: usize = 24;
const PORT_DATA_SET: u16 = 0x2004;
const PORT_STATE: usize = 10;
const TIME_PROPERTIES_DATA_SET: u16 = 0x2003;
const UTC_OFFSET: usize = 0;
const TIME_FLAGS: usize = 2;
const TIME_STATUS_NP: u16 = 0xc000;
const INGRESS_TIME: usize = 8;
/// The read-only socket of linuxptp 4 refuses this one.
const PORT_PROPERTIES_NP: u16 = 0xc004;
const TIMESTAMPING: usize = 11;
const INTERFACE: usize = 12;

const SOFTWARE_TIMESTAMPING: u8 = 0;
const PTP_TIMESCALE: u8 = 1 << 3;
/// The flags that say that the UTC offset is valid, and that the time is traceable.
const TRUSTED_UTC_OFFSET: u8 = 1 << 2 | 1 << 4;
/// The least UTC offset that `ptp4l` takes from a grandmaster without those flags, by default.
const DEFAULT_UTC_OFFSET: i16 = 37;

// The states of a PTP port.
const MASTER: u8 = 6;
const UNCALIBRATED: u8 = 8;
const SLAVE: u8 = 9;

/// What `ptp4l` says of the clock that it steers, which is not media time.
pub(super) struct Report {
    /// That clock's lock, and its offset from the grandmaster.
    pub ptp: Ptp,
    /// Which clock it is.
    pub clock: PortClock,
    /// PTP time less UTC, or `None` on an arbitrary (ARB) timescale.
    pub utc_offset: Option<TimeSpan>,
    /// What that clock read when the latest Sync arrived.
    pub latest_sync: Option<TimeSpan>,
}

/// What `ptp4l` will tell of the clock that stamps a port's packets.
pub(super) enum PortClock {
    /// It is `CLOCK_REALTIME`.
    System,
    /// It is the PHC of the interface with this name.
    OfInterface(String),
    /// It may be either, and the port has this address.
    AtAddress(Mac),
    Unknown,
}

/// Asks `ptp4l` for its state, at `socket` or else at its usual places.
pub(super) fn ask(socket: Option<&Path>) -> Result<Report, String> {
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
        std::array::from_fn(|index| self.0.get(at + index).copied().unwrap_or(0))
    }

    /// Reads a text, which follows a byte with its length.
    fn text(&self, at: usize) -> &[u8] {
        let [length] = self.field(at);
        let bytes = self.0.get(at + 1..at + 1 + usize::from(length));
        bytes.unwrap_or_default()
    }

    /// Returns the number of the port that answered.
    fn port(&self) -> u16 {
        u16::from_be_bytes(self.field(SOURCE_PORT_NUMBER))
    }

    fn is_empty(&self) -> bool {
        self.field(TLV_TYPE) == [0, 0]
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

    fn state(&self) -> io::Result<Report> {
        // It answers only in its own domain, so ask in all of them.
        for domain in 0..=u8::MAX {
            self.ask(domain, CURRENT_DATA_SET)?;
        }
        let current = self.reply()?;
        let domain = current.domain();

        // Each port answers for itself. The answer about the parent comes after all the others.
        for data_set in [
            PORT_DATA_SET,
            PORT_PROPERTIES_NP,
            CLOCK_DESCRIPTION,
            TIME_PROPERTIES_DATA_SET,
            TIME_STATUS_NP,
            PARENT_DATA_SET,
        ] {
            self.ask(domain, data_set)?;
        }
        let mut replies = Replies(Vec::new());
        let parent = loop {
            let reply = self.reply()?;
            if reply.data_set() == Some(PARENT_DATA_SET) {
                break reply;
            }
            if reply.is_empty() || replies.0.len() == MAX_REPLIES {
                return Err(io::Error::other("it gave an answer that we cannot read"));
            }
            replies.0.push(reply);
        };

        // The offset is in nanoseconds, with 16 bits of fraction.
        let scaled_offset = i64::from_be_bytes(current.field(DATA + OFFSET_FROM_MASTER));
        let (lock, port) = replies.leading_port();
        Ok(Report {
            ptp: Ptp {
                grandmaster: parent.field(DATA + GRANDMASTER_IDENTITY),
                domain,
                lock,
                offset: TimeSpan::from_nanos(scaled_offset >> 16),
            },
            clock: replies.clock_of(port),
            utc_offset: replies.utc_offset(),
            latest_sync: replies.latest_sync(),
        })
    }
}

/// The answers to several requests.
struct Replies(Vec<Reply>);

impl Replies {
    fn with(&self, data_set: u16) -> impl Iterator<Item = &Reply> {
        let replies = self.0.iter();
        replies.filter(move |reply| reply.data_set() == Some(data_set))
    }

    /// Returns the clock's lock, and the number of the port that decides it.
    ///
    /// A clock follows through one port at most, and may be a master on its others.
    fn leading_port(&self) -> (Lock, u16) {
        for (state, lock) in [
            (SLAVE, Lock::Locked),
            (UNCALIBRATED, Lock::Acquiring),
            (MASTER, Lock::Grandmaster),
        ] {
            let mut ports = self.with(PORT_DATA_SET);
            if let Some(port) = ports.find(|port| port.field(DATA + PORT_STATE) == [state]) {
                return (lock, port.port());
            }
        }
        (Lock::Searching, 0)
    }

    fn clock_of(&self, port: u16) -> PortClock {
        let of_port = |data_set| self.with(data_set).find(|reply| reply.port() == port);

        if let Some(properties) = of_port(PORT_PROPERTIES_NP) {
            if properties.field(DATA + TIMESTAMPING) == [SOFTWARE_TIMESTAMPING] {
                return PortClock::System;
            }
            let name = String::from_utf8_lossy(properties.text(DATA + INTERFACE));
            return PortClock::OfInterface(name.into_owned());
        }

        let Some(description) = of_port(CLOCK_DESCRIPTION) else {
            return PortClock::Unknown;
        };
        // The address follows the physical layer's name, and two bytes with its own length.
        let name = DATA + PHYSICAL_LAYER;
        let address = name + 1 + description.text(name).len() + 2;
        PortClock::AtAddress(description.field(address))
    }

    /// Returns the offset that `ptp4l` works by (linuxptp 3.1.1, `clock_update_slave`).
    fn utc_offset(&self) -> Option<TimeSpan> {
        let properties = self.with(TIME_PROPERTIES_DATA_SET).next()?;
        let [flags] = properties.field(DATA + TIME_FLAGS);
        if flags & PTP_TIMESCALE == 0 {
            return None;
        }

        let mut seconds = i16::from_be_bytes(properties.field(DATA + UTC_OFFSET));
        if flags & TRUSTED_UTC_OFFSET != TRUSTED_UTC_OFFSET {
            seconds = seconds.max(DEFAULT_UTC_OFFSET);
        }
        Some(TimeSpan::from_secs(seconds.into()))
    }

    /// The time is zero until a Sync has come, and again after the clock is stepped.
    fn latest_sync(&self) -> Option<TimeSpan> {
        let status = self.with(TIME_STATUS_NP).next()?;
        let nanos = i64::from_be_bytes(status.field(DATA + INGRESS_TIME));
        (nanos > 0).then_some(TimeSpan::from_nanos(nanos))
    }
}
