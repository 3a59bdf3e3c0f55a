//! What waiting long polls cost, and how soon a message ends one.

use std::rc::Rc;
use std::time::Instant;

use futures_util::future::try_join_all;
use serde_json::json;

use super::idle::SETTLING;
use crate::Result;
use crate::load::receivers::Receivers;
use crate::load::report;
use crate::load::tally::Tally;
use crate::options::Options;
use crate::results::{Figure, Series, Target, Unit, thousands};
use crate::servers::notifd::Notifd;
use crate::wire::http::{Client, path_of};

const MESSAGES_PER_ROUND: u64 = 500;
const CREATORS: u64 = 5;

/// The paths of one SEAL channel.
struct Channel {
    post: String,
    poll: String,
}

pub async fn run(options: &Options) -> Result<Vec<Figure>> {
    let count = options.size(5000).next_multiple_of(CREATORS);
    let daemon = Notifd::start_with(options, "seal.poll_timeout = '1h'").await?;
    let before = daemon.process.memory();
    let creators = (0..CREATORS).map(|_| create(&daemon, count / CREATORS));
    let channels: Vec<_> = try_join_all(creators)
        .await?
        .into_iter()
        .flatten()
        .collect();
    let (tally, mut pollers) = (Tally::new(0..count), Receivers::default());
    for (device, channel) in (0..).zip(&channels) {
        let mut client = Client::connect(daemon.public).await?;
        let (path, shared) = (channel.poll.clone(), Rc::clone(&tally));
        pollers.add(&tally, async move {
            loop {
                shared.receive(client.request("GET", &path, b"").await?, Some(device));
            }
        });
    }
    daemon.wait_for("waitingPolls", count).await?;
    tokio::time::sleep(SETTLING).await;
    let memory = (daemon.process.memory() - before) / count as f64;

    let (cpu, quiet) = (daemon.process.cpu(), options.round() * options.rounds);
    tokio::time::sleep(quiet).await;
    let busy = (daemon.process.cpu() - cpu).div_duration_f64(quiet);

    let mut poster = Client::connect(daemon.public).await?;
    let (mut median, mut tail) = (Series::default(), Series::default());
    for _ in 0..options.rounds {
        let mut times = Series::default();
        for _ in 0..MESSAGES_PER_ROUND {
            let (number, started) = (tally.issue(1).start, Instant::now());
            let device = tally.device_of(number);
            let body = poster.begin("POST", &channels[device as usize].post, report::LENGTH)?;
            report::write(body, device, number);
            let answered = async { tally.at_most_missing(0).await.map(|()| started.elapsed()) };
            let (_, time) = tokio::try_join!(poster.finish(), answered)?;
            times.push(time.as_secs_f64());
        }
        median.push(times.median());
        tail.push(times.quantile(0.99));
    }
    let label = format!("Memory for each of {}", thousands(count));
    Ok(vec![
        Figure::new(label, Unit::KIBIBYTES, memory).target(Target::AtMost(20.0)),
        Figure::new("Use of one core while they wait", Unit::PERCENT, busy)
            .target(Target::AtMost(0.5)),
        Figure::new(
            "POST to the poll's answer, median",
            Unit::MILLISECONDS,
            median,
        ),
        Figure::new("POST to the poll's answer, p99", Unit::MILLISECONDS, tail),
    ])
}

async fn create(daemon: &Notifd, count: u64) -> Result<Vec<Channel>> {
    let request = json!({
        "requestorIdentity": "fleet",
        "channelType": "PULL",
        "expiryTime": 3600,
        "valIdClusterList": [
            {"valUserIdentity": "user", "valServiceId": "service", "valApplicationId": "app"},
        ],
    });
    let mut client = Client::connect(daemon.public).await?;
    let mut channels = Vec::new();
    for _ in 0..count {
        let grant = client
            .json("POST", "/seal-nm/v1/channels", &request)
            .await?;
        let id = grant["channelIdentifier"].as_str().unwrap_or_default();
        let notifications = path_of(&grant["notificationUrl"])?;
        channels.push(Channel {
            post: path_of(&grant["callbackUrl"])?,
            poll: format!("{notifications}?requestorIdentity=fleet&channelIdentifier={id}"),
        });
    }
    Ok(channels)
}
