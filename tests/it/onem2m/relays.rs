//! Notifications that a group aggregates, and those that the CSE forwards to an AE.

use super::groups::{FAN_OUT, GROUP, TWIN, codes, pair};
use super::*;
use crate::support::DeadCallback;

/// Subscribes to the instances of both members, as `s` under each, aggregated for the receiver.
async fn subscribe_through_group(world: &World, attributes: Value) {
    let url = world.receiver.url();
    let usual = json!({"rn": "s", "nu": [url], "nfu": url, "enc": {"net": [3], "chty": [4]}});
    assert_eq!(
        codes(
            world
                .app
                .post(FAN_OUT, "sub", merged(usual, attributes))
                .await
        ),
        json!([2001, 2001])
    );
    for _ in 0..2 {
        assert_eq!(world.notification().await["vrq"], true);
    }
}

/// An `m2m:sgn` as another CSE would send it.
fn notification(subscription: &str, content: impl Into<Value>) -> Value {
    json!({"sur": subscription, "nev": {"net": 3, "rep": {"m2m:cin": {"con": content.into()}}}})
}

fn notify(actor: &Actor, address: &str, notification: Value) -> Request {
    actor
        .request("POST", address)
        .json(&json!({"m2m:sgn": notification}))
}

#[tokio::test]
async fn nfu_gathers_the_members_notifications_until_nar_is_met() {
    let mut world = World::start("").await;
    let group = format!(
        "/id-in/{}",
        id(&pair(&world, json!({"nar": {"num": 3, "dur": "PT1H"}})).await)
    );
    subscribe_through_group(&world, json!({})).await;
    let member = world.app.read(&format!("{TWIN}/s")).await;
    assert_eq!(
        (&member["nu"], &member["gpi"]),
        (&json!([group]), &json!(group))
    );
    let made_through = world.app.read(&format!("{APP}?fu=1&gpi={group}")).await;
    assert_eq!(
        made_through,
        json!([format!("{BOX}/s"), format!("{TWIN}/s")])
    );

    world.app.fill(BOX, [1]).await;
    world.app.fill(TWIN, [2]).await;
    world.daemon.restart().await;
    world.app.fill(BOX, [3]).await;
    let gathered = world.receiver.next().await;
    assert_eq!(
        (batch(&gathered), gathered.header("x-m2m-ec")),
        (json!([1, 2, 3]), None)
    );
    let second = &gathered.json()["m2m:agn"]["m2m:sgn"][1];
    assert_eq!(second["sur"], format!("/id-in/{}", id(&member)));
    assert_eq!(second["nfu"], world.receiver.url());

    world
        .app
        .update(GROUP, "grp", json!({"nar": {"dur": "PT0.1S"}}))
        .await;
    world.app.fill(TWIN, [4]).await;
    assert_eq!(batch(&world.receiver.next().await), json!([4]));
}

#[tokio::test]
async fn without_nfu_members_notify_directly_and_without_a_group_nfu_is_passed_on() {
    let world = World::start("").await;
    pair(&world, json!({"nar": {"num": 2}})).await;
    subscribe_through_group(&world, json!({"nfu": null})).await;
    world.expect_no_more().await;
    let elsewhere = json!(["http://aggregator.example/in"]);
    world
        .app
        .update(&format!("{BOX}/s"), "sub", json!({"nfu": elsewhere}))
        .await;
    world.app.fill(BOX, [1]).await;
    assert_eq!(world.notification().await["nfu"], elsewhere);
}

#[tokio::test]
async fn of_aggregated_notifications_marked_latest_the_newest_of_each_subscription_goes_on() {
    let world = World::start("").await;
    pair(&world, json!({"nar": {"num": 4, "dur": "PT1H"}})).await;
    subscribe_through_group(&world, json!({"ln": true})).await;
    let round = async || {
        for (container, content) in [(BOX, "a1"), (TWIN, "b1"), (BOX, "a2"), (TWIN, "b2")] {
            world.app.fill(container, [content]).await;
        }
        world.receiver.next().await
    };
    let newest = round().await;
    assert_eq!(
        (batch(&newest), newest.header("x-m2m-ec")),
        (json!(["a2", "b2"]), Some("4"))
    );

    world
        .app
        .update(&format!("{TWIN}/s"), "sub", json!({"ln": false}))
        .await;
    let mixed = round().await;
    assert_eq!(
        (batch(&mixed), mixed.header("x-m2m-ec")),
        (json!(["b1", "a2", "b2"]), None)
    );
}

#[tokio::test]
async fn an_aggregated_subscription_keeps_its_own_count_and_batch() {
    let world = World::start("").await;
    pair(&world, json!({"nar": {"num": 2}})).await;
    subscribe_through_group(&world, json!({"exc": 2, "bn": {"num": 3, "dur": "PT1H"}})).await;
    world.app.fill(BOX, 1..=3).await;
    world.app.get(&format!("{BOX}/s")).await.code(4004);
    world.app.fill(TWIN, 4..=6).await;
    assert_eq!(batch(&world.receiver.next().await), json!([1, 2, 4]));
    // With the last subscription, the group has nothing more to wait for.
    assert_eq!(batch(&world.receiver.next().await), json!([5]));
}

#[tokio::test]
async fn a_subscription_moves_between_direct_and_aggregated_delivery() {
    let world = World::start("").await;
    pair(&world, json!({})).await;
    subscribe_through_group(&world, json!({"nfu": null})).await;
    let change = |attributes| world.app.put(&format!("{FAN_OUT}/s"), "sub", attributes);
    assert_eq!(
        codes(change(json!({"nfu": world.receiver.url()})).await),
        json!([2004, 2004])
    );
    // Without nar, as many are gathered as there are members.
    world.app.fill(BOX, [1]).await;
    world.app.fill(TWIN, [2]).await;
    assert_eq!(batch(&world.receiver.next().await), json!([1, 2]));
    assert_eq!(
        codes(change(json!({"nfu": null})).await),
        json!([4000, 4000])
    );
    assert_eq!(
        codes(change(json!({"nfu": null, "nu": [world.receiver.url()]})).await),
        json!([2004, 2004])
    );
    world.expect_no_more().await;
}

#[tokio::test]
async fn aggregation_ends_for_a_member_that_leaves_and_with_the_group() {
    let world = World::start("").await;
    pair(&world, json!({"nar": {"num": 9, "dur": "PT1H"}})).await;
    subscribe_through_group(&world, json!({})).await;
    world.app.update(GROUP, "grp", json!({"mid": [BOX]})).await;
    world.app.get(&format!("{TWIN}/s")).await.code(4004);
    let outsider = json!({"nu": [GROUP], "nfu": world.receiver.url()});
    world
        .app
        .post(TWIN, "sub", outsider)
        .await
        .refused(4103, "member");
    world.app.fill(BOX, [1]).await;
    world.app.delete(GROUP).await.code(2002);
    world.app.get(&format!("{BOX}/s")).await.code(4004);
    assert_eq!(batch(&world.receiver.next().await), json!([1]));
}

#[tokio::test]
async fn a_group_takes_notifications_only_from_members_and_for_known_receivers() {
    let world = World::start("").await;
    pair(&world, json!({"nar": {"num": 3, "dur": "PT1H"}})).await;
    subscribe_through_group(&world, json!({})).await;
    let member = world.actor("Cmember");
    member.register("member", json!({})).await;
    let sent = |content: u8| {
        merged(
            notification("/id-mn/sub1", content),
            json!({"nfu": world.receiver.url()}),
        )
    };
    notify(&member, GROUP, sent(0))
        .await
        .refused(4103, "member");
    world
        .app
        .update(GROUP, "grp", json!({"mid": [BOX, TWIN, "Cmember"]}))
        .await;
    let astray = merged(sent(0), json!({"nfu": world.receiver.url_at("/other")}));
    notify(&member, GROUP, astray).await.refused(4000, "nfu");
    for content in [1, 2] {
        notify(&member, GROUP, sent(content))
            .header("X-M2M-EC", "4")
            .await
            .code(2000);
    }
    world.app.fill(BOX, [3]).await;
    assert_eq!(batch(&world.receiver.next().await), json!([2, 3]));
}

#[tokio::test]
async fn forwarding_keeps_everything_but_what_a_newer_latest_replaces() {
    let world = World::start("").await;
    let (dead, remote) = (DeadCallback::hold(), world.actor("/id-mn"));
    notify(&remote, APP, notification("a", 0)).await.code(4103);
    world
        .app
        .share(
            APP,
            "ae",
            json!([{"acor": ["/id-mn"], "acop": 16}, {"acor": ["Capp"], "acop": 63}]),
        )
        .await;
    notify(&remote, APP, notification("a", 0))
        .await
        .refused(5103, "poa");
    world
        .app
        .update(APP, "ae", json!({"poa": [dead.url()]}))
        .await;
    notify(&remote, APP, json!({"nev": {}}))
        .await
        .refused(4000, "sur");

    for content in ["c1", "c2"] {
        notify(&remote, APP, notification("c", content))
            .header("X-M2M-RI", content)
            .await
            .code(2000);
    }
    let several =
        json!({"m2m:agn": {"m2m:sgn": [notification("a", "a1"), notification("b", "b1")]}});
    remote
        .request("POST", APP)
        .json(&several)
        .header("X-M2M-EC", "4")
        .await
        .code(2000);
    notify(&remote, APP, notification("a", "a2"))
        .header("X-M2M-EC", "4")
        .await
        .code(2000);

    let receiver = dead.revive();
    for (expected, category) in [
        ("c1", None),
        ("c2", None),
        ("b1", Some("4")),
        ("a2", Some("4")),
    ] {
        let received = receiver.next().await;
        assert_eq!(content(&received.json()["m2m:sgn"]), expected);
        assert_eq!(received.header("x-m2m-ec"), category);
        assert_eq!(
            (&*received.path, received.header("x-m2m-origin")),
            ("/callback/Capp", Some("/id-mn"))
        );
    }
}

#[tokio::test]
async fn a_forwarded_verification_gets_the_aes_own_answer_and_cannot_loop() {
    let world = World::start("").await;
    world
        .app
        .update(APP, "ae", json!({"poa": [world.receiver.url()]}))
        .await;
    let verify = || notify(&world.app, APP, json!({"vrq": true, "sur": "/id-mn/sub1"}));
    verify().await.code(2000);
    let passed_on = world.receiver.next().await;
    assert_eq!(passed_on.json()["m2m:sgn"]["vrq"], true);
    // As it would come back from a proxy in front of this server.
    verify()
        .header("Via", passed_on.header("via").unwrap())
        .await
        .refused(5103, "leads back");
    world
        .receiver
        .answer_once(Answer::status(403).header("X-M2M-RSC", "5205"));
    verify().await.code(5205);
    world
        .app
        .update(
            APP,
            "ae",
            json!({"poa": [world.daemon.public().url("/onem2m")]}),
        )
        .await;
    verify().await.refused(5103, "server.listen");
}
