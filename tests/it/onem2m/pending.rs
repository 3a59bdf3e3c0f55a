//! Schedules and outages, and what `pn` lets follow them.

use std::time::Instant;

use super::*;
use crate::support::DeadCallback;

/// A world whose receiver is not listening yet, with a subscription of it to [`BOX`].
pub async fn outage(settings: &str, attributes: Value) -> (World, DeadCallback, String) {
    let world = World::start(&format!("onem2m.verify_targets = false\n{settings}")).await;
    let dead = DeadCallback::hold();
    let usual = json!({"nu": [dead.url()], "enc": {"net": [3], "chty": [4]}});
    let subscription = id(&world
        .app
        .create(BOX, "sub", merged(usual, attributes))
        .await);
    (world, dead, subscription)
}

/// Subscribes under a schedule that is shut, and gives the subscription's and the schedule's IDs.
pub async fn gap(world: &World, attributes: Value) -> (String, String) {
    let subscription = world.watch(attributes).await;
    let timetable = world.app.create(&subscription, "sch", schedule(SHUT)).await;
    (subscription, id(&timetable))
}

#[tokio::test]
async fn a_schedule_opens_by_the_clock() {
    let world = World::start("").await;
    let (_, timetable) = gap(&world, json!({"pn": 2})).await;
    world.app.fill(BOX, 1..=2).await;
    let opening = jiff::Timestamp::now().as_second() + 3;
    let entry = |wait: i64, seconds: &str| {
        let time = jiff::Timestamp::from_second(opening + wait).unwrap();
        time.strftime(&format!("{seconds} %-M %-H %-d %-m %w %Y"))
            .to_string()
    };
    let entries = [entry(0, "%-S-59"), entry(60, "*")];
    world
        .app
        .update(&timetable, "sch", json!({"se": {"sce": entries}}))
        .await;
    world.expect([1]).await;
    assert!(jiff::Timestamp::now().as_second() >= opening);
    world.expect([2]).await;
}

#[tokio::test]
async fn an_event_that_a_schedule_discards_uses_up_no_count() {
    let world = World::start("").await;
    let (subscription, timetable) = gap(&world, json!({"exc": 1})).await;
    world.app.fill(BOX, 1..=2).await;
    assert_eq!(world.app.read(&subscription).await["exc"], 1);
    world.app.delete(&timetable).await.code(2002);
    world.expect_no_more().await;
    world.app.wait_until_gone(&subscription).await;
}

#[tokio::test]
async fn pn_decides_what_follows_a_schedule_gap() {
    let world = World::start("").await;
    for (pending, expected, category) in [
        (json!(null), vec![], None),
        (json!(0), vec![], None),
        (json!(1), vec![3], Some("4")),
        (json!(2), vec![1, 2, 3], None),
    ] {
        let (subscription, timetable) = gap(&world, json!({"pn": pending})).await;
        world.app.fill(BOX, 1..=3).await;
        assert!(world.receiver.drain().is_empty());
        world.app.update(&timetable, "sch", schedule(OPEN)).await;
        for wanted in expected {
            let received = world.receiver.next().await;
            assert_eq!(content(&received.json()["m2m:sgn"]), wanted, "pn {pending}");
            assert_eq!(received.header("x-m2m-ec"), category, "pn {pending}");
        }
        world.expect_no_more().await;
        world.app.delete(&subscription).await.code(2002);
    }
}

#[tokio::test]
async fn changing_pn_in_a_gap_thins_the_backlog() {
    let world = World::start("").await;
    for (pending, expected) in [(json!(1), vec![3]), (json!(null), vec![])] {
        let (subscription, timetable) = gap(&world, json!({"pn": 2})).await;
        world.app.fill(BOX, 1..=3).await;
        world
            .app
            .update(&subscription, "sub", json!({"pn": pending}))
            .await;
        world.app.delete(&timetable).await.code(2002);
        world.expect(expected).await;
        world.expect_no_more().await;
        world.app.delete(&subscription).await.code(2002);
    }
}

#[tokio::test]
async fn pn_decides_what_follows_an_outage() {
    for (pending, expected, category) in [
        (json!(null), vec![1, 2, 3], None),
        (json!(1), vec![3], Some("4")),
        (json!(2), vec![1, 2, 3], None),
    ] {
        let (mut world, dead, _) = outage("", json!({"pn": pending})).await;
        world.app.fill(BOX, 1..=3).await;
        failed_twice_more(&world.daemon).await;
        world.receiver = dead.revive();
        for wanted in expected {
            let received = world.receiver.next().await;
            assert_eq!(content(&received.json()["m2m:sgn"]), wanted, "pn {pending}");
            assert_eq!(received.header("x-m2m-ec"), category, "pn {pending}");
        }
        world.expect_no_more().await;
    }
    let (mut world, dead, _) = outage("", json!({"pn": 0})).await;
    world.app.fill(BOX, 1..=3).await;
    drained(&world.daemon).await;
    world.receiver = dead.revive();
    world.expect_no_more().await;
}

pub async fn drained(daemon: &Daemon) {
    until("an empty backlog", async || {
        metric(daemon, "notifd_backlog").await == 0.0
    })
    .await;
}

/// Waits until an attempt that began after this call has failed.
pub async fn failed_twice_more(daemon: &Daemon) {
    let failures = async || metric(daemon, "notifd_callback_failures_total").await;
    let before = failures().await;
    until("two failed attempts", async || {
        failures().await >= before + 2.0
    })
    .await;
}

async fn metric(daemon: &Daemon, name: &str) -> f64 {
    let text = daemon.internal().get("/metrics").await.text();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value
        .unwrap_or_else(|| panic!("no {name} in {text}"))
        .parse()
        .unwrap()
}

#[tokio::test]
async fn nec_immediate_and_ndp_above_the_threshold_override_the_schedule() {
    let world = World::start("delivery.priority_threshold = 4").await;
    for (urgent, ordinary) in [
        (json!({"nec": 2}), json!({"nec": 3})),
        (json!({"ndp": 5}), json!({"ndp": 4})),
    ] {
        let (subscription, _) = gap(&world, ordinary).await;
        world.app.fill(BOX, ["discarded"]).await;
        world.app.update(&subscription, "sub", urgent).await;
        world.expect_no_more().await;
        world.app.delete(&subscription).await.code(2002);
    }
}

#[tokio::test]
async fn the_cse_bases_schedule_binds_every_subscription_but_the_most_urgent() {
    let world = World::start("").await;
    let admin = world.actor("CAdmin");
    world.watch(json!({"pn": 2, "nec": 2})).await;
    let timetable = id(&admin.create("cse-in", "sch", schedule(SHUT)).await);
    admin.post("cse-in", "sch", schedule(OPEN)).await.code(4105);
    let urgent = world.watch(json!({"ndp": 9})).await;
    world.app.fill(BOX, [1]).await;
    assert_eq!(
        world.notification().await["sur"],
        format!("/id-in/{urgent}")
    );
    let opened = Instant::now();
    admin.delete(&timetable).await.code(2002);
    let held = world.receiver.next().await;
    assert_eq!(content(&held.json()["m2m:sgn"]), 1);
    assert!(held.at > opened);
}
