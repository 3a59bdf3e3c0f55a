//! A daemon with a directory and a loopback address of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use regex_lite::Regex;
use tempfile::TempDir;
use toml::{Table, Value};

use super::{Authority, Client, Outcome, Program, notifd};

const SETTINGS_FILE: &str = "notifd.toml";

/// An address that no other test uses, so that nobody takes a daemon's ports while it restarts.
/// Where only 127.0.0.1 exists, as on macOS, that one has to do.
pub fn own_address() -> IpAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let count = NEXT.fetch_add(1, Ordering::Relaxed) % 4096;
    let process = 1 + std::process::id() % 4093;
    let address = Ipv4Addr::from_bits((127 << 24) | (process << 12) | count);
    let ordinary = !matches!(address.octets()[3], 0 | 255);
    match TcpListener::bind((address, 0)) {
        Ok(_) if ordinary => address.into(),
        Ok(_) => own_address(),
        Err(_) => Ipv4Addr::LOCALHOST.into(),
    }
}

/// The database that the tests use in place of SQLite, if any.
pub fn postgres() -> Option<String> {
    std::env::var("NOTIFD_TEST_POSTGRES").ok()
}

/// Settings for an empty store of its own in [`postgres`].
pub fn postgres_settings() -> Option<String> {
    let (url, schema) = (postgres()?, fastrand::u64(..));
    Some(format!(
        "store = {{ url = '{url}', schema = 'test_{schema}', connections = 3 }}"
    ))
}

fn merge(base: &mut Table, overlay: Table) {
    for (key, value) in overlay {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(more)) => merge(inner, more),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

/// A daemon that has not started yet. It runs in its directory, so relative paths lead there.
pub struct Setup {
    directory: TempDir,
    address: IpAddr,
    settings: Table,
    environment: Vec<(String, String)>,
    client: Client,
}

impl Setup {
    /// Lays TOML over the settings so far.
    pub fn settings(mut self, toml: &str) -> Self {
        self.add_settings(toml);
        self
    }

    /// Keeps to SQLite whatever [`postgres`] says, for a test of what only a file can do.
    pub fn embedded(mut self) -> Self {
        self.settings.remove("store");
        self.settings("")
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Puts a file in the daemon's directory.
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.path(name), content).unwrap();
        self
    }

    /// Serves TLS on `listener` (`server` or `internal`) from `{listener}.pem` and
    /// `{listener}.key`. The daemon's clients trust `authority`, which is also in `ca.pem`.
    pub fn tls(mut self, listener: &str, authority: &Authority) -> Self {
        let issued = authority.issue("notifd", &[&self.address.to_string(), "localhost"]);
        self.client = self.client.trusting(authority);
        self.file("ca.pem", authority.pem())
            .file(&format!("{listener}.pem"), issued.certificate)
            .file(&format!("{listener}.key"), issued.key)
            .settings(&format!(
                "{listener}.tls = {{ cert = '{listener}.pem', key = '{listener}.key' }}"
            ))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The binary with these arguments, this directory, environment and `--config`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = notifd(arguments);
        command.args(["--config", SETTINGS_FILE]);
        command.current_dir(self.directory.path());
        command.envs(self.environment.iter().cloned());
        command
    }

    pub async fn start(mut self) -> Daemon {
        let program = Program::start(&mut self.command(&["serve"]));
        let (server, internal) = ready(&program).await;
        // From now on the ports are fixed: for a restart, and for commands that read the file.
        self.add_settings(&format!(
            "server.listen = '{server}'\ninternal.listen = '{internal}'"
        ));
        Daemon {
            program,
            setup: self,
            server,
            internal,
        }
    }

    fn add_settings(&mut self, toml: &str) {
        let overlay = toml.parse();
        merge(&mut self.settings, overlay.expect("the settings are TOML"));
        let text = toml::to_string(&self.settings).unwrap();
        std::fs::write(self.path(SETTINGS_FILE), text).unwrap();
    }

    fn client(&self, listener: &str, address: SocketAddr) -> Client {
        let scheme = match self.settings[listener].get("tls") {
            Some(_) => "https",
            None => "http",
        };
        self.client.clone().at(&format!("{scheme}://{address}"))
    }
}

/// The two addresses in the `ready` line, whether the log is text or JSON.
async fn ready(program: &Program) -> (SocketAddr, SocketAddr) {
    let field = |line: &str, name: &str| {
        let pattern = format!(r#"{name}"?[=:]"?(?:\w+://)?([0-9a-f.:\[\]]+:\d+)"#);
        let found = Regex::new(&pattern).unwrap().captures(line)?;
        found[1].parse().ok()
    };
    let addresses = |line: &str| {
        line.contains("ready").then_some(())?;
        field(line, "server").zip(field(line, "internal"))
    };
    let line = program.logged("the ready line", |line| addresses(line).is_some());
    addresses(&line.await).unwrap()
}

/// A running `notifd serve`. It is killed when dropped.
pub struct Daemon {
    /// The current process: its log, its id, and signals.
    pub program: Program,
    setup: Setup,
    pub server: SocketAddr,
    pub internal: SocketAddr,
}

impl Daemon {
    /// Starts one on spare ports and an empty store, with `toml` laid over the defaults.
    pub async fn start(toml: &str) -> Self {
        Self::setup().settings(toml).start().await
    }

    pub fn setup() -> Setup {
        let address = own_address();
        let setup = Setup {
            directory: TempDir::new().unwrap(),
            address,
            settings: Table::new(),
            environment: Vec::new(),
            client: Client::default(),
        };
        setup
            .settings(&format!(
                "server.listen = '{address}:0'\ninternal.listen = '{address}:0'"
            ))
            .settings(&postgres_settings().unwrap_or_default())
    }

    /// Another node of this one's cluster: the same settings and files, on other ports.
    pub fn sibling(&self) -> Setup {
        let mut setup = Self::setup();
        for entry in std::fs::read_dir(self.path(""))
            .unwrap()
            .map(Result::unwrap)
        {
            if entry.path().is_file() {
                std::fs::copy(entry.path(), setup.directory.path().join(entry.file_name()))
                    .unwrap();
            }
        }
        setup.settings = self.setup.settings.clone();
        setup.client = self.setup.client.clone();
        // Certificates are for one address.
        let address = self.setup.address;
        setup.address = address;
        setup.settings(&format!(
            "server.listen = '{address}:0'\ninternal.listen = '{address}:0'"
        ))
    }

    /// A client of the subscribers' listener.
    pub fn public(&self) -> Client {
        self.setup.client("server", self.server)
    }

    /// A client of the producers' and operators' listener.
    pub fn internal(&self) -> Client {
        self.setup.client("internal", self.internal)
    }

    /// A file in its directory. The settings are `notifd.toml`, and the store `data/notifd.db`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.setup.path(name)
    }

    /// Another command of the binary, with this daemon's directory and settings.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.setup.command(arguments)
    }

    /// The log of the current process so far.
    pub fn log(&self) -> String {
        self.program.log()
    }

    /// Waits for a log line that contains `text`.
    pub async fn logged(&self, text: &str) -> String {
        self.program.logged_times(text, 1).await
    }

    /// Lays TOML over the settings file, for the next SIGHUP or restart.
    pub fn reconfigure(&mut self, toml: &str) {
        self.setup.add_settings(toml);
    }

    /// Sends SIGHUP, and waits for one more log line that contains `answer`.
    pub async fn hang_up(&mut self, answer: &str) -> String {
        let log = self.log();
        let before = log.lines().filter(|line| line.contains(answer)).count();
        self.program.signal("HUP");
        self.program.logged_times(answer, before + 1).await
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.program.kill();
    }

    /// Sends SIGTERM and waits for the end.
    pub async fn terminate(&mut self) -> Outcome {
        self.program.signal("TERM");
        self.program.finish().await
    }

    /// Starts it again on the same store and ports, after a `kill -9` if it still runs.
    pub async fn restart(&mut self) {
        self.kill();
        self.program = Program::start(&mut self.command(&["serve"]));
        (self.server, self.internal) = ready(&self.program).await;
    }
}
