//! A temporary folder, and perhaps a private network, in which shell commands run.

use crate::needs::root;
use crate::process::{Finished, Running};
use crate::wait::eventually;
use grainline_net::host::{Namespace, VethPair};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::{env, fs, process::Command};
use tempfile::TempDir;

/// Packet threads pin themselves and spin, so live runs take turns.
static LIVE: Mutex<()> = Mutex::new(());

/// One end of a lab's veth pair, each in a network namespace of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// The end with 192.0.2.1, on veth0.
    Sender,
    /// The end with 192.0.2.2, on veth1.
    Receiver,
}

/// A place for one test's commands to run. Its files and its network go when it is dropped.
pub struct Lab {
    folder: TempDir,
    pair: Option<VethPair>,
    /// A live lab holds [`LIVE`] for as long as it lasts.
    _turn: Option<MutexGuard<'static, ()>>,
}

impl Lab {
    /// Makes a lab for commands that use no network.
    pub fn offline() -> Self {
        Self {
            folder: TempDir::new().expect("a temporary folder"),
            pair: None,
            _turn: None,
        }
    }

    /// Makes a lab for commands that run in real time, on loopback or on a network that they make
    /// themselves. It waits until no other live lab exists.
    pub fn live() -> Self {
        Self {
            _turn: Some(LIVE.lock().unwrap_or_else(|poisoned| poisoned.into_inner())),
            ..Self::offline()
        }
    }

    /// Makes a live lab with a veth pair. Without root it says that the test is skipped, and
    /// returns `None`.
    pub fn veth(mtu: u32) -> Option<Self> {
        root()?;
        let lab = Self::live();
        Some(Self {
            pair: Some(VethPair::new(mtu).expect("a veth pair")),
            ..lab
        })
    }

    /// The network namespace of one end of the veth pair.
    pub fn namespace(&self, side: Side) -> &Namespace {
        let pair = self.pair.as_ref().expect("this lab has no network");
        match side {
            Side::Sender => &pair.sender.namespace,
            Side::Receiver => &pair.receiver.namespace,
        }
    }

    /// Adds a second pair between the same namespaces: veth2 at 198.51.100.1, and veth3 at
    /// 198.51.100.2.
    pub fn add_second_path(&self, queues: u32) {
        // `ip` finds the other namespace by a process that is in it.
        let anchor = self.start_at(Side::Receiver, "exec sleep 100");
        let shape = format!("numtxqueues {queues} numrxqueues {queues}");
        self.run_at(
            Side::Sender,
            &format!(
                "ip link add veth2 {shape} type veth peer name veth3 {shape} netns {}",
                anchor.pid()
            ),
        );
        self.run_at(
            Side::Receiver,
            "ip addr add 198.51.100.2/24 dev veth3; ip link set veth3 up",
        );
        self.run_at(
            Side::Sender,
            "ip addr add 198.51.100.1/24 dev veth2; ip link set veth2 up",
        );

        eventually("the link", || {
            self.run_at(Side::Receiver, "ip link show veth3")
                .stdout
                .contains("state UP")
        });
    }

    /// Call this before the simulated card is used. The first build downloads headers, which cannot
    /// be done inside a namespace, and can take longer than a reader waits for its writer.
    #[track_caller]
    pub fn build_card_driver(&self) {
        self.run("fake-decklink -- true");
    }

    /// Waits until a file has at least this many lines.
    #[track_caller]
    pub fn wait_for_lines(&self, name: &str, lines: usize) {
        eventually(name, || self.lines(name) >= lines);
    }

    /// Counts the lines of a file. One that does not exist yet has none.
    pub fn lines(&self, name: &str) -> usize {
        fs::read_to_string(self.path(name)).map_or(0, |text| text.lines().count())
    }

    /// The full path of a file in the lab.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Reads a file in the lab, which must exist.
    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Reads a file in the lab as text.
    #[track_caller]
    pub fn text(&self, name: &str) -> String {
        String::from_utf8_lossy(&self.read(name)).into_owned()
    }

    /// Writes a file in the lab.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).expect("a file in the lab");
    }

    /// Fails unless the files are equal and not empty.
    #[track_caller]
    pub fn assert_same(&self, a: &str, b: &str) {
        let left = self.read(a);
        let right = self.read(b);
        let sizes = (left.len(), right.len());
        let at = left
            .iter()
            .zip(&right)
            .position(|(left, right)| left != right);
        assert!(
            !left.is_empty() && left == right,
            "{a} and {b} have {sizes:?} bytes, and first differ at {at:?}"
        );
    }

    /// `grainline` is the one built beside the caller, and the project's scripts are on the path
    /// too.
    fn command(&self, script: &str) -> Command {
        let exe = env::current_exe().expect("our own path");
        let built = exe
            .ancestors()
            .skip(1)
            .take(2)
            .find(|folder| folder.join("grainline").is_file());
        let built = built.expect("grainline is not built; run `cargo build` first");

        let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tools");
        let path = format!(
            "{}:{}:{}:/usr/sbin",
            built.display(),
            tools.display(),
            env::var("PATH").unwrap_or_default()
        );

        let mut command = Command::new("bash");
        command
            .args(["-e", "-o", "pipefail", "-c", script])
            .current_dir(self.folder.path())
            .env("PATH", path)
            .env("GRAINLINE_BUS_DIR", self.folder.path())
            .env("XDG_STATE_HOME", self.folder.path())
            .env("GRAINLINE_BINARY", built.join("grainline"));
        command
    }

    /// Starts a bash script in the lab's folder, and in the caller's network namespace.
    pub fn start(&self, script: &str) -> Running {
        Running::start(self.command(script), script)
    }

    /// Starts a bash script at one end of the veth pair.
    pub fn start_at(&self, side: Side, script: &str) -> Running {
        let command = self.command(script);
        self.namespace(side)
            .run(|| Ok(Running::start(command, script)))
            .expect("the namespace")
    }

    /// Starts a receiver, and waits until it is ready.
    #[track_caller]
    pub fn listen(&self, script: &str) -> Running {
        let mut running = self.start_at(Side::Receiver, script);
        running.wait_for("listening");
        running
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> Finished {
        self.start(script).succeed()
    }

    /// Runs a command that must succeed, at one end of the veth pair.
    #[track_caller]
    pub fn run_at(&self, side: Side, script: &str) -> Finished {
        self.start_at(side, script).succeed()
    }
}
