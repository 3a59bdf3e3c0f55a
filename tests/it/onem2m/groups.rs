//! Groups: their members, and fan-out.

use super::*;

pub const GROUP: &str = "cse-in/app/all";
pub const FAN_OUT: &str = "cse-in/app/all/fopt";
pub const TWIN: &str = "cse-in/app/twin";

/// Makes the container [`TWIN`], and the group [`GROUP`] of it and [`BOX`].
pub async fn pair(world: &World, attributes: Value) -> Value {
    world.app.create(APP, "cnt", json!({"rn": "twin"})).await;
    let usual = json!({"rn": "all", "mnm": 5, "mid": [BOX, TWIN]});
    world
        .app
        .create(APP, "grp", merged(usual, attributes))
        .await
}

/// The result code of each member's response.
#[track_caller]
pub fn codes(reply: Reply) -> Value {
    let responses = reply.unwrapped(2000);
    responses["m2m:rsp"]
        .as_array()
        .unwrap()
        .iter()
        .map(|response| response["rsc"].clone())
        .collect()
}

#[tokio::test]
async fn members_are_kept_as_ids_checked_by_type_and_leave_when_deleted() {
    let world = World::start("").await;
    let app = &world.app;
    let ri = id(&app.read(BOX).await);
    let group = |attributes: Value| {
        app.post(
            APP,
            "grp",
            merged(json!({"mnm": 5, "mid": [BOX, APP, ri]}), attributes),
        )
    };
    let mixed = group(json!({"gn": "Everything"})).await.unwrapped(2001);
    assert_eq!(
        (&mixed["mid"], &mixed["cnm"], &mixed["mt"]),
        (&json!([ri, "Capp"]), &json!(2), &json!(0))
    );
    assert_eq!(mixed["gn"], "Everything");
    assert_eq!(
        group(json!({"mt": 3})).await.unwrapped(2001)["mid"],
        json!([ri])
    );
    group(json!({"mt": 3, "csy": 2}))
        .await
        .expect(400)
        .code(4110);
    assert_eq!(
        group(json!({"mt": 3, "csy": 3})).await.unwrapped(2001)["mt"],
        0
    );
    group(json!({"mnm": 1})).await.refused(6010, "mnm");
    group(json!({"mid": ["nothing"]}))
        .await
        .refused(4004, "nothing");
    app.post(APP, "grp", json!({"mnm": 1}))
        .await
        .refused(4000, "mid");
    app.put(&id(&mixed), "grp", json!({"mnm": 1}))
        .await
        .code(6010);

    app.delete(BOX).await.code(2002);
    assert_eq!(
        app.read(&format!("{}?atrl=mid+cnm", id(&mixed))).await,
        json!({"mid": ["Capp"], "cnm": 1})
    );
}

#[tokio::test]
async fn a_request_to_fopt_is_repeated_on_each_member() {
    let world = World::start("").await;
    let (app, group) = (&world.app, pair(&world, json!({})).await);
    assert_eq!(
        codes(app.post(FAN_OUT, "cin", json!({"con": "both"})).await),
        json!([2001, 2001])
    );
    let answers = app.read(&format!("{FAN_OUT}/la")).await;
    for (index, member) in group["mid"].as_array().unwrap().iter().enumerate() {
        let response = &answers["m2m:rsp"][index];
        assert_eq!(
            response["fr"],
            format!("/id-in/{}", member.as_str().unwrap())
        );
        assert_eq!(
            (&response["rqi"], &response["pc"]["m2m:cin"]["con"]),
            (&json!("r1"), &json!("both"))
        );
    }
    app.delete(&format!("{TWIN}/la")).await.code(2002);
    assert_eq!(
        codes(app.delete(&format!("{FAN_OUT}/la")).await),
        json!([2002, 4004])
    );
    assert_eq!(
        codes(app.put(FAN_OUT, "cnt", json!({"mni": 4})).await),
        json!([2004, 2004])
    );
    assert_eq!(app.read(TWIN).await["mni"], 4);
    assert_eq!(codes(app.delete(FAN_OUT).await), json!([2002, 2002]));
    app.get(FAN_OUT).await.expect(403).code(4109);
}

#[tokio::test]
async fn macp_governs_the_fan_out_point_and_each_member_its_own_access() {
    let world = World::start("").await;
    pair(&world, json!({})).await;
    let guest = world.actor("Cguest");
    let policy = world
        .app
        .share(BOX, "cnt", json!([{"acor": ["Cguest"], "acop": 2}]))
        .await;
    guest.get(FAN_OUT).await.code(4103);
    world
        .app
        .update(GROUP, "grp", json!({"macp": [policy]}))
        .await;
    assert_eq!(codes(guest.get(FAN_OUT).await), json!([2000, 4103]));
    guest.get(GROUP).await.code(4103);
    world.app.get(FAN_OUT).await.code(4103);
}

#[tokio::test]
async fn nested_groups_reach_each_member_once_even_in_a_cycle() {
    let world = World::start("").await;
    pair(&world, json!({})).await;
    world
        .app
        .create(
            APP,
            "grp",
            json!({"rn": "outer", "mnm": 5, "mid": [FAN_OUT, BOX]}),
        )
        .await;
    let outer = "cse-in/app/outer/fopt";
    world
        .app
        .update(GROUP, "grp", json!({"mid": [BOX, TWIN, outer]}))
        .await;
    assert_eq!(
        codes(world.app.post(outer, "cin", json!({"con": 1})).await),
        json!([2001, 2001])
    );
    assert_eq!(world.app.read(BOX).await["cni"], 1);
}
