//! The bounds on what an originator can make the CSE hold or do.

use super::groups::{FAN_OUT, GROUP, TWIN, codes, pair};
use super::*;

#[tokio::test]
async fn an_originator_at_its_count_can_replace_but_not_add() {
    let world = World::start("onem2m.max_resources_per_originator = 4").await;
    world.watch(json!({})).await;
    world.app.fill(BOX, [1]).await;
    let before = world.app.read(BOX).await;
    world
        .app
        .post(BOX, "cin", json!({"con": 2}))
        .await
        .refused(5207, "max_resources_per_originator");
    assert_eq!(world.app.read(BOX).await, before);
    world.actor("Cother").register("other", json!({})).await;
    world.app.update(BOX, "cnt", json!({"mni": 1})).await;
    world.app.fill(BOX, [3]).await;
    world.expect([1, 3]).await;
}

#[tokio::test]
async fn size_is_bounded_for_each_originator_and_for_all() {
    let settings =
        "onem2m = { max_size_per_originator = '32KiB', max_size = '48KiB', history = 0 }";
    let world = World::start(settings).await;
    let bulky = json!({"lbl": ["x".repeat(24_000)]});
    let first = world.app.create(APP, "cnt", bulky.clone()).await;
    world
        .app
        .post(APP, "cnt", bulky.clone())
        .await
        .refused(5207, "max_size_per_originator");
    world
        .app
        .put(BOX, "cnt", bulky.clone())
        .await
        .refused(5207, "max_size_per_originator");
    let other = world.actor("Cother");
    other.register("other", json!({})).await;
    other
        .put("Cother", "ae", bulky.clone())
        .await
        .refused(5207, "max_size,");
    world.app.delete(&id(&first)).await.code(2002);
    other.update("Cother", "ae", bulky).await;
}

#[tokio::test]
async fn depth_targets_and_subscriptions_are_bounded() {
    let settings =
        "onem2m = { max_tree_depth = 3, max_targets = 1, max_subscriptions_per_resource = 1 }";
    let world = World::start(settings).await;
    let inner = world.app.create(BOX, "cnt", json!({})).await;
    world
        .app
        .post(&id(&inner), "cnt", json!({}))
        .await
        .refused(5207, "max_tree_depth");
    let targets = [world.receiver.url_at("/a"), world.receiver.url_at("/b")];
    world
        .app
        .post(BOX, "sub", json!({"nu": targets}))
        .await
        .refused(5207, "max_targets");
    world.watch(json!({})).await;
    world
        .app
        .post(BOX, "sub", json!({"nu": [targets[0]]}))
        .await
        .refused(5207, "max_subscriptions_per_resource");
}

#[tokio::test]
async fn a_fan_out_is_bounded_in_depth_and_width() {
    let mut world = World::start("onem2m = { max_fan_out_depth = 1, max_fan_out = 2 }").await;
    pair(&world, json!({})).await;
    world
        .app
        .put(GROUP, "grp", json!({"mid": [BOX, TWIN, APP]}))
        .await
        .refused(6010, "max_fan_out");
    let outer = world
        .app
        .create(APP, "grp", json!({"mnm": 2, "mid": [APP, FAN_OUT]}))
        .await;
    let outer = format!("{}/fopt", id(&outer));
    assert_eq!(codes(world.app.get(&outer).await), json!([2000, 5207]));
    world.daemon.reconfigure("onem2m.max_fan_out_depth = 2");
    world.daemon.hang_up("settings reloaded").await;
    world.app.get(&outer).await.refused(5207, "max_fan_out,");
}

#[tokio::test]
async fn a_long_answer_is_cut_and_says_where_to_go_on() {
    let world = World::start("onem2m = { max_results = 3, max_result_size = '6KiB' }").await;
    pair(&world, json!({})).await;
    for _ in 0..4 {
        world
            .app
            .post(FAN_OUT, "cin", json!({"con": "x".repeat(4000)}))
            .await
            .code(2000);
    }
    let first = world.app.get(&format!("{BOX}?fu=1")).await;
    assert_eq!(
        (first.header("x-m2m-cts"), first.header("x-m2m-cto")),
        (Some("1"), Some("4"))
    );
    let rest = world.app.get(&format!("{BOX}?fu=1&ofst=4")).await;
    assert_eq!(rest.header("x-m2m-cts"), None);
    assert_eq!(
        [first, rest].map(|page| page.unwrapped(2000).as_array().unwrap().len()),
        [3, 1]
    );

    assert_eq!(
        world
            .app
            .get(&format!("{BOX}?rcn=8"))
            .await
            .header("x-m2m-cto"),
        Some("3")
    );
    let gathered = world.app.get(&format!("{FAN_OUT}/la")).await;
    assert_eq!(gathered.header("x-m2m-cts"), Some("1"));
    let responses = gathered.unwrapped(2000)["m2m:rsp"].clone();
    assert!(responses[0].get("pc").is_some() && responses[1].get("pc").is_none());
}
