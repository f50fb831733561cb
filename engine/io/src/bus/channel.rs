//! A channel's name, its socket, and who may use it.

use super::message::Notice;
use grainline_proto::media::Signal;
use grainline_proto::{Context, Error, Result, fail, refuse};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Gid, Group, getegid, geteuid, getgroups};
use socket2::{Domain, SockAddr, Socket, Type};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::{fmt, fs, io::ErrorKind, path::PathBuf, time::Duration};

const PREFIX: &str = "grainline-bus.";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Channel {
    name: String,
}

pub struct ChannelInfo {
    pub channel: Channel,
    /// The writer's process and its signal if frames are coming, or why we cannot tell.
    pub state: Result<(i32, Option<Signal>)>,
}

fn folder() -> PathBuf {
    std::env::var_os("GRAINLINE_BUS_DIR").map_or("/dev/shm".into(), PathBuf::from)
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "bus:{}", self.name)
    }
}

impl Channel {
    pub fn named(name: &str) -> Result<Self> {
        if !(1..=48).contains(&name.len())
            || !name
                .chars()
                .all(|c| c.is_alphanumeric() || "-_.".contains(c))
        {
            refuse!(
                "the bus channel {name:?} needs a name of 1 to 48 letters, digits, dots, dashes and underscores"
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

    pub(super) fn path(&self) -> PathBuf {
        folder().join(format!("{PREFIX}{}", self.name))
    }

    fn socket(&self) -> Result<(Socket, SockAddr)> {
        let made = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)
            .and_then(|socket| Ok((socket, SockAddr::unix(self.path())?)));
        made.or_failed(format_args!(
            "cannot make the socket {}",
            self.path().display()
        ))
    }

    /// `None` while it has no writer. With the writer's process.
    pub(super) fn connect(&self) -> Result<Option<(Socket, i32)>> {
        let (socket, address) = self.socket()?;
        match socket.connect(&address).map_err(|error| error.kind()) {
            Ok(()) => {}
            Err(ErrorKind::PermissionDenied) => {
                fail!(
                    "{self} is another user's; its writer can grant a group access with --bus-group"
                )
            }
            Err(_) => return Ok(None),
        }
        // Anyone can take a free name, so frames are accepted only from ourselves, root, or a group that we are in.
        let writer =
            getsockopt(&socket, PeerCredentials).or_failed("cannot tell who the writer is")?;
        let is_ours = |group: Gid| {
            group == getegid() || getgroups().is_ok_and(|groups| groups.contains(&group))
        };
        let granted = fs::symlink_metadata(self.path()).is_ok_and(|found| {
            found.mode() & 0o060 != 0 && (geteuid().is_root() || is_ours(found.gid().into()))
        });
        if ![0, geteuid().as_raw()].contains(&writer.uid()) && !granted {
            fail!(
                "{self} is written by user {}, who has not granted us access with --bus-group",
                writer.uid()
            );
        }
        Ok(Some((socket, writer.pid())))
    }

    /// Removes the socket that a killed writer left. Returns whether there was one.
    fn clear_if_stale(&self) -> bool {
        let refused = self.socket().is_ok_and(|(socket, address)| {
            socket
                .connect(&address)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        });
        refused
            && fs::symlink_metadata(self.path()).is_ok_and(|found| found.file_type().is_socket())
            && fs::remove_file(self.path()).is_ok()
    }

    pub(super) fn listen(&self, group: Option<&str>) -> Result<Socket> {
        let group = group.map(|name| {
            let found = Group::from_name(name)
                .ok()
                .flatten()
                .map(|group| group.gid.as_raw())
                .or(name.parse().ok());
            found.ok_or_else(|| {
                Error::input(format!("there is no group {name:?} to give {self} to"))
            })
        });
        let (group, socket, doing) = (
            group.transpose()?,
            self.socket()?.0,
            format!("cannot open {self}"),
        );
        // It takes its name only once it is listening, or another process could take it for stale.
        let draft = folder().join(format!(".{PREFIX}{:016x}", fastrand::u64(..)));
        let prepare = || {
            socket.bind(&SockAddr::unix(&draft)?)?;
            std::os::unix::fs::chown(&draft, None, group)?;
            fs::set_permissions(
                &draft,
                fs::Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
            )?;
            socket.listen(128)?;
            Self::all().for_each(|channel| _ = channel.clear_if_stale());
            fs::hard_link(&draft, self.path())
        };
        match (prepare(), fs::remove_file(&draft)).0 {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fail!("{self} has a writer already; stop it, or use another name")
            }
            other => other.or_failed(doing).map(|()| socket),
        }
    }

    fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(folder()).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Self::named(entry.file_name().to_str()?.strip_prefix(PREFIX)?).ok())
    }

    /// The channels that have a writer.
    pub fn list() -> Vec<ChannelInfo> {
        let connected: Vec<_> = Self::all()
            .filter(|channel| !channel.clear_if_stale())
            .map(|channel| (channel.connect(), channel))
            .collect();
        let describe = |(socket, writer): (Socket, i32)| {
            let notice = Notice::receive(&socket, Duration::from_millis(300))
                .ok()
                .flatten();
            (
                writer,
                notice.and_then(|notice| notice.0.signal.signal().ok()),
            )
        };
        let info = |(found, channel): (Result<Option<_>>, _)| {
            Some(ChannelInfo {
                channel,
                state: found.transpose()?.map(describe),
            })
        };
        let mut all: Vec<_> = connected.into_iter().filter_map(info).collect();
        all.sort_by(|a, b| a.channel.name.cmp(&b.channel.name));
        all
    }
}
