//! `notifd emit`

mod input;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use self::input::Event;
use super::remote::{Answer, Internal, Remote};
use super::{Failure, print};

/// A request ends before this size, so that it fits any sensible `limits` of the daemon.
const BATCH_BYTES: usize = 512 << 10;
/// How often a request is sent while the daemon answers with `Retry-After`.
const ATTEMPTS: usize = 5;

#[derive(clap::Args)]
#[command(after_help = r#"Example:
  echo '{"kind": "monitoring", "report": {"monitoringType": "LOCATION_REPORTING",
         "externalId": "ue1@example.com"}}' | notifd emit"#)]
pub struct Arguments {
    /// One event, an array of events, or JSON Lines [default: standard input]
    file: Option<PathBuf>,
    /// The most events in one request, which is accepted or refused as a whole
    #[arg(long, value_name = "COUNT", default_value = "1000")]
    batch: NonZeroUsize,
    /// Send each line as it arrives, instead of reading to the end first
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    internal: Internal,
}

#[derive(Default, Serialize, Deserialize)]
struct Totals {
    accepted: u64,
    matched: u64,
}

struct Intake {
    remote: Remote,
    url: String,
    batch: usize,
    totals: Totals,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let (remote, root) = arguments.internal.resolve()?;
    let mut intake = Intake {
        remote,
        url: format!("{root}/intake/v1/events"),
        batch: arguments.batch.get(),
        totals: Totals::default(),
    };
    let file = arguments.file.filter(|file| file.as_os_str() != "-");
    let name = match &file {
        Some(file) => file.display().to_string(),
        None => "standard input".into(),
    };
    let sending = async {
        let source: Box<dyn Read> = match file {
            Some(file) => Box::new(File::open(file)?),
            None => Box::new(io::stdin()),
        };
        if arguments.follow {
            intake.follow(source).await
        } else {
            intake.send_whole(source).await
        }
    };
    match (sending.await, intake.totals.accepted) {
        (Ok(()), _) => print(serde_json::to_string(&intake.totals)?),
        (Err(failure), 0) => Err(format!("{name}: {failure}").into()),
        (Err(failure), accepted) => {
            Err(format!("{name}: {failure}\nThe first {accepted} events were accepted.").into())
        }
    }
}

impl Intake {
    async fn send_whole(&mut self, mut source: impl Read) -> Result<(), Failure> {
        let mut bytes = Vec::new();
        source.read_to_end(&mut bytes)?;
        let text = input::decode(bytes, 1)?;
        match input::events(&text, 1)?.as_slice() {
            [] => Err("there is no event in it".into()),
            events => self.send(events).await,
        }
    }

    async fn follow(&mut self, source: impl Read) -> Result<(), Failure> {
        for (line, number) in BufReader::new(source).split(b'\n').zip(1..) {
            let text = input::decode(line?, number)?;
            self.send(&input::events(&text, number)?).await?;
        }
        Ok(())
    }

    async fn send(&mut self, mut events: &[Event<'_>]) -> Result<(), Failure> {
        while !events.is_empty() {
            let mut size = 0;
            let fitting = events.iter().take(self.batch).take_while(|event| {
                size += event.json.get().len() + 1;
                size < BATCH_BYTES
            });
            let (batch, rest) = events.split_at(fitting.count().max(1));
            self.send_batch(batch).await?;
            events = rest;
        }
        Ok(())
    }

    async fn send_batch(&mut self, batch: &[Event<'_>]) -> Result<(), Failure> {
        let values: Vec<_> = batch.iter().map(|event| event.json).collect();
        let body = Bytes::from(serde_json::to_vec(&values)?);
        let mut answer = self.remote.post(&self.url, body.clone()).await?;
        for _ in 1..ATTEMPTS {
            // A refusal accepted nothing, so sending again cannot duplicate an event.
            let Some(pause) = answer.retry_after().filter(|_| answer.is_temporary()) else {
                break;
            };
            eprintln!("{answer}; trying again");
            tokio::time::sleep(pause).await;
            answer = self.remote.post(&self.url, body.clone()).await?;
        }
        if answer.status == StatusCode::NOT_FOUND {
            let hint = "expected the root of the internal listener";
            return Err(format!("there is no intake at {}; {hint}", self.url).into());
        }
        if answer.status != StatusCode::ACCEPTED {
            return Err(explain(&answer, batch).into());
        }
        let counted: Totals = serde_json::from_slice(&answer.body)
            .map_err(|error| format!("the answer is not that of an intake: {error}"))?;
        self.totals.accepted += counted.accepted;
        self.totals.matched += counted.matched;
        Ok(())
    }
}

/// The server names an event by its position in the request; its user knows it by its line.
fn explain(answer: &Answer, batch: &[Event<'_>]) -> String {
    let complaint = answer.complaint();
    let located = complaint.invalid_params.iter().map(|invalid| {
        let pointer = invalid.param.strip_prefix('/')?;
        let (position, member) = pointer.split_at(pointer.find('/').unwrap_or(pointer.len()));
        let line = batch.get(position.parse::<usize>().ok()?)?.line;
        Some(match member {
            "" => format!("the event at line {line}: {}", invalid.reason),
            _ => format!("the event at line {line}: {member}: {}", invalid.reason),
        })
    });
    match located.collect::<Option<Vec<_>>>() {
        Some(faults) if !faults.is_empty() => faults.join("\n"),
        _ => answer.to_string(),
    }
}
