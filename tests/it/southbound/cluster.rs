//! Two nodes on one database, each with its own connection to the core.

use serde_json::json;

use super::mock::*;
use super::wire::*;
use crate::support::*;

const OWNER: &str = "second.example.com";

/// The first node, and a second that has been given partitions. What is made on the second stays
/// there, since it only gains them.
async fn two_nodes() -> (Scene, Scene) {
    let first = Scene::start("").await;
    let (listener, address) = listen().await;
    let own = format!("network.s6t = {{ origin_host = '{OWNER}', peers = ['{address}'] }}");
    let setup = first.daemon.sibling().settings(&own);
    let second = Scene::with(setup, listener).await;
    second.daemon.logged("took partitions over").await;
    (first, second)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_takes_reports_for_a_subscription_that_it_does_not_own() {
    let (mut other, mut owner) = two_nodes().await;
    let create = owner.post(json!({"maximumNumberOfReports": 3}));
    let reply = tokio::spawn(create.into_future());
    let asked = owner.hss.next().await;
    let reference = asked.reference();
    for number in [1, 2] {
        let early = report(reference, &[octets(SCEF_ID, OWNER), location(number)]);
        other
            .hss
            .send(&other.hss.report_request(T6A, &[early]))
            .await;
    }
    // This is answered first, since the two wait for the commit.
    assert_eq!(other.hss.locate(reference ^ 0x100, 9).await, 5515);
    owner.hss.answer(&asked, 2001, &[]).await;
    reply.await.unwrap().expect(201);
    for _ in 0..2 {
        assert_eq!(other.hss.next().await.result(), 2001);
    }
    assert_eq!(other.hss.locate(reference, 3).await, 2001);
    for number in [1, 2, 3] {
        assert_eq!(cells(&owner.notified().await), [cell(number)]);
    }
    let removal = owner.hss.serve(2001, &[]).await;
    assert_eq!(removal.change(), (None, Some(reference)));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_takes_cancellations_for_a_subscription_that_it_does_not_own() {
    let (mut other, mut owner) = two_nodes().await;
    for by_flag in [true, false] {
        let (link, reference) = owner.subscribe(json!({})).await;
        let cancellation = match by_flag {
            true => [user(UE), number(RIR_FLAGS, 0b10)].concat(),
            false => report(reference, &[number(DELETION, reference)]),
        };
        assert_eq!(other.hss.report(S6T, &[cancellation]).await.result(), 2001);
        let expected = json!({"subscription": link, "cancelInd": true});
        assert_eq!(owner.notified().await, expected);
        let removal = owner.hss.serve(2001, &[]).await;
        assert_eq!(removal.change(), (None, Some(reference)));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_next_owner_cleans_up_after_a_node_that_died_and_carries_on() {
    let (mut heir, mut owner) = two_nodes().await;
    let (link, committed) = owner.subscribe(json!({})).await;
    let reply = tokio::spawn(owner.post(json!({})).attempt());
    let attempted = owner.hss.next().await.reference();
    owner.daemon.kill();
    assert!(reply.await.unwrap().is_err());

    let scef_id = [EVENT_CONFIGURATION, SCEF_ID];
    let removal = heir.hss.serve(2001, &[]).await;
    assert_eq!(removal.change(), (None, Some(attempted)));
    assert_eq!(removal.text(&scef_id), Some(OWNER));
    assert_eq!(heir.hss.locate(attempted, 1).await, 5515);
    assert_eq!(heir.hss.locate(committed, 2).await, 2001);
    assert_eq!(cells(&owner.notified().await), [cell(2)]);

    let path = &link[link.find(&monitoring_path("af1")).unwrap()..];
    let (reply, removal) = heir.through(heir.delete(path), 2001, &[]).await;
    reply.expect(204);
    assert_eq!(removal.change(), (None, Some(committed)));
    assert_eq!(removal.text(&scef_id), Some(OWNER));
}
