//! One run of the `notifd` binary.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::eventually;

/// The binary with these arguments, and without the settings in the tester's environment.
pub fn notifd(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_notifd"));
    command.args(arguments);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("NOTIFD_") {
            command.env_remove(name);
        }
    }
    command
}

/// What a program left when it ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}", self.stdout, self.stderr);
        self
    }
}

/// The lines of one output stream, gathered as they come.
struct Capture {
    lines: Arc<Mutex<Vec<String>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn start(stream: impl Read + Send + 'static) -> Self {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let gathered = Arc::clone(&lines);
        let reader = std::thread::spawn(move || {
            for line in BufReader::new(stream).split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&line).into_owned();
                gathered.lock().unwrap().push(line);
            }
        });
        Self { lines, reader }
    }

    fn text(&self) -> String {
        self.lines.lock().unwrap().join("\n")
    }

    async fn line(&self, what: &str, pick: impl Fn(&[String]) -> Option<&String>) -> String {
        eventually(what, async || {
            let closed = self.reader.is_finished();
            let found = pick(&self.lines.lock().unwrap()).cloned();
            assert!(found.is_some() || !closed, "notifd ended before {what}");
            found
        })
        .await
    }
}

/// A running program. It is killed when dropped, and its log is shown if the test has failed.
pub struct Program {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        Self::with_input(command, Vec::new())
    }

    pub fn with_input(command: &mut Command, input: impl Into<Vec<u8>>) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("the program starts");
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.into());
        // A program may end without reading its input; its outcome tells the test so.
        std::thread::spawn(move || stdin.write_all(&input));
        Self {
            stdout: Capture::start(child.stdout.take().unwrap()),
            stderr: Capture::start(child.stderr.take().unwrap()),
            child,
        }
    }

    /// Runs it to its end.
    pub async fn run(command: &mut Command) -> Outcome {
        Self::start(command).finish().await
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard error so far.
    pub fn log(&self) -> String {
        self.stderr.text()
    }

    /// Waits for the line of standard error that is the `count`th, from 1, to contain `text`.
    pub async fn logged_times(&self, text: &str, count: usize) -> String {
        let what = format!("log line number {count} with {text:?}");
        self.stderr
            .line(&what, |lines| {
                let mut matching = lines.iter().filter(|line| line.contains(text));
                matching.nth(count - 1)
            })
            .await
    }

    /// Waits for the first line of standard error that fits.
    pub async fn logged(&self, what: &str, fits: impl Fn(&str) -> bool) -> String {
        self.stderr
            .line(what, |lines| lines.iter().find(|line| fits(line)))
            .await
    }

    /// Waits for the line of standard output with this index, from 0.
    pub async fn printed(&self, index: usize) -> String {
        let what = format!("line {index} of the output");
        self.stdout.line(&what, |lines| lines.get(index)).await
    }

    /// Sends a signal by its name, such as `TERM` or `HUP`.
    pub fn signal(&mut self, name: &str) {
        // Once it has been reaped, its id may be another process's.
        assert!(self.is_running(), "notifd ended before SIG{name}");
        let script = format!("kill -s {name} {}", self.id());
        let status = Command::new("sh").args(["-c", &script]).status().unwrap();
        assert!(status.success(), "{script} failed");
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// `kill -9`, if it still runs.
    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Waits until it ends by itself.
    pub async fn finish(&mut self) -> Outcome {
        let status = eventually("the program to end", async || {
            let read = self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
            self.child.try_wait().unwrap().filter(|_| read)
        })
        .await;
        Outcome {
            code: status.code(),
            stdout: self.stdout.text(),
            stderr: self.stderr.text(),
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let lines = self.stderr.lines.lock();
            let lines = lines.unwrap_or_else(|poisoned| poisoned.into_inner());
            let last = &lines[lines.len().saturating_sub(200)..];
            eprintln!(
                "---- log of process {} ----\n{}",
                self.id(),
                last.join("\n")
            );
        }
    }
}
