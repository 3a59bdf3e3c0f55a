//! NATS JetStream with file storage. It answers a publisher before it syncs.

use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::process::Command;
use std::rc::Rc;

use serde_json::json;
use tempfile::TempDir;

use super::process::{Process, program};
use super::{scratch, spare_addresses, until};
use crate::Result;
use crate::load::producers::Publisher;
use crate::load::receivers::Receivers;
use crate::load::tally::Tally;
use crate::options::Options;
use crate::wire::Wire;
use crate::wire::nats::Connection;

pub struct Nats {
    pub process: Process,
    address: SocketAddr,
    control: Connection,
    _folder: TempDir,
}

impl Nats {
    pub async fn start(options: &Options) -> Result<Self> {
        let (folder, [address]) = (scratch(options)?, spare_addresses()?);
        let mut command = Command::new(program("nats-server", "nats-server")?);
        command.args(["--jetstream", "--store_dir", ".", "--addr", "127.0.0.1"]);
        command.args(["--port", &address.port().to_string()]);
        let mut process = Process::start(&mut command, folder.path(), "KILL")?;
        let listens = async || Wire::connect(address).await.is_ok();
        process.ready(listens).await?;
        Ok(Self {
            process,
            address,
            control: Connection::open(address, "control".into()).await?,
            _folder: folder,
        })
    }

    /// A stream and a durable push consumer for each device. That is faster than one stream with
    /// filtered consumers, and keeping messages is faster than removing those that are acknowledged.
    pub async fn subscribe(&mut self, tally: &Rc<Tally>) -> Result<Receivers> {
        let mut receivers = Receivers::default();
        for device in tally.devices.clone() {
            let (name, inbox) = (subject(device), format!("to{device}"));
            let stream = json!({"name": name, "storage": "file", "retention": "limits"});
            let consumer = json!({"stream_name": name, "config": {
                "durable_name": "c",
                "deliver_subject": inbox,
                "ack_policy": "explicit",
                "max_ack_pending": 20_000,
            }});
            let mut connection = Connection::open(self.address, inbox).await?;
            for (subject, request) in [
                (format!("$JS.API.STREAM.CREATE.{name}"), stream),
                (
                    format!("$JS.API.CONSUMER.DURABLE.CREATE.{name}.c"),
                    consumer,
                ),
            ] {
                self.control.request(&subject, &request.to_string()).await?;
            }
            let shared = Rc::clone(tally);
            let receive = move |message: &[u8]| {
                shared.receive(message, Some(device));
                ControlFlow::Continue(())
            };
            receivers.add(tally, async move { connection.listen(receive).await });
        }
        Ok(receivers)
    }

    pub async fn publishers(&self, tally: &Tally, count: usize) -> Result<Vec<Publisher>> {
        let mut publishers = Vec::new();
        for index in 0..count {
            publishers.push(Publisher {
                connection: Connection::open(self.address, format!("p{index}")).await?,
                subjects: tally.devices.clone().map(subject).collect(),
            });
        }
        Ok(publishers)
    }

    pub async fn all_acknowledged(&mut self, tally: &Tally) -> Result {
        for device in tally.devices.clone() {
            let subject = format!("$JS.API.CONSUMER.INFO.{}.c", subject(device));
            until("JetStream to take the acknowledgements", async || {
                Ok(self.control.request(&subject, "").await?["num_ack_pending"] == 0)
            })
            .await?;
        }
        Ok(())
    }
}

/// Also the name of its stream.
fn subject(device: u64) -> String {
    format!("d{device}")
}
