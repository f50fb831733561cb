//! A channel's name, its socket, and who may use it.

use super::message::Notice;
use grainline_proto::media::Signal;
use grainline_proto::{Context, Error, Result, fail, refuse};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Gid, Group, Uid, getegid, geteuid, getgroups};
use socket2::{Domain, SockAddr, Socket, Type};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs};

/// What comes before a channel's name in the file name of its socket.
const PREFIX: &str = "grainline-bus.";
const MAX_NAME_BYTES: usize = 48;
/// The most readers that can wait for the writer to accept them.
pub const ACCEPT_QUEUE: usize = 128;
/// How long a listing waits for a frame on each channel.
const LISTING_TIMEOUT: Duration = Duration::from_millis(300);

const OWNER_READ_WRITE: u32 = 0o600;
const GROUP_READ_WRITE: u32 = 0o060;

/// The valid name of a bus channel, which may or may not have a writer. It prints as `bus:NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Channel {
    name: String,
}

/// One channel in the answer of [`Channel::list`].
pub struct ChannelInfo {
    /// The channel that this describes.
    pub channel: Channel,
    /// What its writer is doing, or why we may not connect to find out.
    pub state: Result<WriterInfo>,
}

/// What a reader can find out about a channel's writer.
pub struct WriterInfo {
    /// The id of the writer's process.
    pub pid: i32,
    /// The signal that it writes, or `None` if no frames are coming.
    pub signal: Option<Signal>,
}

/// A reader's socket, connected to a writer that it trusts.
pub(super) struct Connection {
    pub socket: Socket,
    writer_pid: i32,
}

impl Connection {
    /// Waits briefly for a frame, whose notice tells the signal.
    fn describe_writer(self) -> WriterInfo {
        let signal = match Notice::receive(&self.socket, LISTING_TIMEOUT) {
            Ok(Some(message)) => message.notice.signal.signal().ok(),
            Ok(None) | Err(_) => None,
        };
        WriterInfo {
            pid: self.writer_pid,
            signal,
        }
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "bus:{}", self.name)
    }
}

impl Channel {
    /// Checks a name, which is given without `bus:` in front. It opens nothing.
    pub fn named(name: &str) -> Result<Self> {
        let is_allowed = |c: char| c.is_alphanumeric() || "-_.".contains(c);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_allowed) {
            refuse!(
                "the bus channel {name:?} needs a name of 1 to {MAX_NAME_BYTES} letters, digits, \
                 dots, dashes and underscores"
            );
        }
        Ok(Self {
            name: name.to_owned(),
        })
    }

    /// The name, without `bus:` in front.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The channels that have a writer, in order of name. Stale sockets are removed on the way.
    pub fn list() -> Vec<ChannelInfo> {
        // Connecting to all before waiting for any lets their first frames come at the same time.
        let mut connections = Vec::new();
        for channel in Self::all() {
            if !channel.remove_if_stale()
                && let Some(connection) = channel.connect().transpose()
            {
                connections.push((channel, connection));
            }
        }

        let mut listing: Vec<_> = connections
            .into_iter()
            .map(|(channel, connection)| ChannelInfo {
                channel,
                state: connection.map(Connection::describe_writer),
            })
            .collect();
        listing.sort_by(|a, b| a.channel.name.cmp(&b.channel.name));
        listing
    }

    /// Every channel that has a file in the folder, whether or not its writer is alive.
    fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(folder()).into_iter().flatten().flatten();
        entries.filter_map(|entry| {
            let file_name = entry.file_name();
            Self::named(file_name.to_str()?.strip_prefix(PREFIX)?).ok()
        })
    }

    /// Where the channel's socket is.
    pub(super) fn path(&self) -> PathBuf {
        folder().join(format!("{PREFIX}{}", self.name))
    }

    /// A new socket of the bus's type, and the channel's address.
    fn socket_and_address(&self) -> Result<(Socket, SockAddr)> {
        let path = self.path();
        let doing = format_args!("cannot make the socket {}", path.display());
        let socket =
            Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None).or_failed(doing)?;
        let address = SockAddr::unix(&path).or_failed(doing)?;
        Ok((socket, address))
    }

    /// Connects as a reader. Returns `None` while the channel has no writer.
    pub(super) fn connect(&self) -> Result<Option<Connection>> {
        let (socket, address) = self.socket_and_address()?;
        match socket.connect(&address) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::PermissionDenied => fail!(
                "{self} is another user's; its writer can grant a group access with `bus_group`"
            ),
            Err(_) => return Ok(None),
        }

        let writer =
            getsockopt(&socket, PeerCredentials).or_failed("cannot tell who the writer is")?;
        if !self.trusts(Uid::from_raw(writer.uid())) {
            fail!(
                "{self} is written by user {}, who has not granted us access with `bus_group`",
                writer.uid()
            );
        }
        Ok(Some(Connection {
            socket,
            writer_pid: writer.pid(),
        }))
    }

    /// Anyone can take a free name, so frames are accepted only from our own user, from root, or
    /// from a writer that has given the channel to a group that we are in.
    fn trusts(&self, writer: Uid) -> bool {
        if writer.is_root() || writer == geteuid() {
            return true;
        }
        let Ok(file) = fs::symlink_metadata(self.path()) else {
            return false;
        };
        let is_given_to_group = file.mode() & GROUP_READ_WRITE != 0;
        is_given_to_group && (geteuid().is_root() || is_member_of(file.gid().into()))
    }

    /// Removes the socket that a killed writer left. Returns whether there was one.
    fn remove_if_stale(&self) -> bool {
        let Ok((socket, address)) = self.socket_and_address() else {
            return false;
        };
        let nobody_listens = socket
            .connect(&address)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);

        nobody_listens
            && fs::symlink_metadata(self.path()).is_ok_and(|file| file.file_type().is_socket())
            && fs::remove_file(self.path()).is_ok()
    }

    /// Becomes the channel's writer. The members of `group`, a name or a number, may read it too.
    pub(super) fn listen(&self, group: Option<&str>) -> Result<Socket> {
        let group = group.map(find_group).transpose()?;
        let (socket, _) = self.socket_and_address()?;

        // The socket takes the channel's name only once it is listening, or another process could
        // take it for stale.
        let draft = folder().join(format!(".{PREFIX}{:016x}", fastrand::u64(..)));
        let claimed = listen_at(&socket, &draft, group).and_then(|()| self.claim_name(&draft));
        _ = fs::remove_file(&draft);

        match claimed {
            Ok(()) => Ok(socket),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fail!("{self} has a writer already; stop it, or use another name")
            }
            Err(error) => Err(error).or_failed(format_args!("cannot open {self}")),
        }
    }

    /// Gives the socket at `draft` the channel's name. A link never replaces a file, so of two
    /// writers that race, one fails.
    fn claim_name(&self, draft: &Path) -> io::Result<()> {
        for channel in Self::all() {
            channel.remove_if_stale();
        }
        fs::hard_link(draft, self.path())
    }
}

/// Returns the id of the group that has this name or number, for `bus_group`.
pub fn find_group(name: &str) -> Result<u32> {
    if let Ok(Some(group)) = Group::from_name(name) {
        return Ok(group.gid.as_raw());
    }
    name.parse().map_err(|_| {
        Error::input(format!(
            "there is no group {name:?}; `bus_group` takes a name or a number from `getent group`"
        ))
    })
}

/// The folder that holds every channel's socket.
fn folder() -> PathBuf {
    std::env::var_os("GRAINLINE_BUS_DIR").map_or("/dev/shm".into(), PathBuf::from)
}

fn is_member_of(group: Gid) -> bool {
    group == getegid() || getgroups().is_ok_and(|groups| groups.contains(&group))
}

/// Listens at `path`, where only our user and the members of `group` can connect.
fn listen_at(socket: &Socket, path: &Path, group: Option<u32>) -> io::Result<()> {
    let mode = match group {
        Some(_) => OWNER_READ_WRITE | GROUP_READ_WRITE,
        None => OWNER_READ_WRITE,
    };
    socket.bind(&SockAddr::unix(path)?)?;
    std::os::unix::fs::chown(path, None, group)?;
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    socket.listen(ACCEPT_QUEUE as i32)
}
