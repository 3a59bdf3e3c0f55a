//! What a large backlog costs in memory, in the rate of other receivers, and on disk.

use super::rig::{BATCHED, Rates, Rig};
use crate::Result;
use crate::load::flow::pour;
use crate::load::producers::Poster;
use crate::load::receivers::{Receivers, reserve_port};
use crate::load::tally::Tally;
use crate::options::Options;
use crate::results::{Figure, Target, Unit, thousands};
use crate::servers::notifd::Notifd;
use crate::servers::until;

const HEALTHY: u64 = 10;
const ABSENT: u64 = 1000;

pub async fn run(options: &Options) -> Result<Vec<Figure>> {
    let count = options.size(5_000_000);
    let (empty, laden) = (Notifd::start(options).await?, Notifd::start(options).await?);
    let (absent, dead) = (Tally::new(HEALTHY..HEALTHY + ABSENT), reserve_port()?);
    let places = laden.subscribe_sockets(absent.devices.clone(), dead.local_addr()?);
    let places = places.await?;
    queue(&laden, &absent, count).await?;

    let mut alone = Rig::sockets(&empty, 0..HEALTHY).await?;
    let mut beside = Rig::sockets(&laden, 0..HEALTHY).await?;
    for _ in 0..options.rounds {
        alone.round(&empty, BATCHED, options.round()).await?;
        beside.round(&laden, BATCHED, options.round()).await?;
    }
    let (memory, disk) = (laden.process.peak_memory(), laden.disk()?);

    let mut drain = Rates::default();
    let work = async {
        let _receivers = Receivers::sockets(&absent, &places).await?;
        absent.at_most_missing(0).await?;
        laden.wait_for("backlog", 0).await?;
        Ok(count)
    };
    drain.measure(&laden.process, work).await?;
    let memory_draining = laden.process.peak_memory();

    laden.wait_for("sockets", HEALTHY).await?;
    let is_freed = async || Ok((laden.count("storeBytes").await? as f64) < disk / 2.0);
    until("the store to free its space", is_freed).await?;
    queue(&laden, &absent, count / 2).await?;

    let label = format!("Peak memory with {} queued", thousands(count));
    Ok(vec![
        Figure::new(label, Unit::MEBIBYTES, memory).target(Target::AtMost(300.0)),
        (beside.rates)
            .rate_beside("Events for 10 healthy sockets", "no backlog", &alone.rates)
            .target(Target::RatioAtLeast(0.8)),
        beside.rates.cpu_beside("no backlog", &alone.rates),
        drain.rate("Draining over 1,000 sockets"),
        Figure::new(
            "Peak memory, draining included",
            Unit::MEBIBYTES,
            memory_draining,
        ),
        Figure::new(
            "Disk after draining, and queueing half as much again",
            Unit::MEBIBYTES,
            laden.disk()?,
        )
        .beside("before draining", disk)
        .target(Target::RatioAtMost(1.05)),
    ])
}

async fn queue(daemon: &Notifd, absent: &Tally, count: u64) -> Result {
    let mut producers = Poster::connect(&[daemon.internal], BATCHED.producers).await?;
    pour(&mut producers, absent, BATCHED.batch, count).await?;
    daemon.wait_for("backlog", count).await
}
