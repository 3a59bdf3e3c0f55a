//! What a client may see and name, and the delivery policy that its operator gave it.

use super::*;
use crate::groups::{GROUP, provision};
use crate::network_parameters::configurations_path;

const CLIENTS: &str = r#"
[auth]
mode = "required"
clients = [
    { id = "af1", token = "token-of-af1-0123456789", ues = ["ue1@*"], groups = ["fleet@*"] },
    { id = "af2", token = "token-of-af2-0123456789" },
    { id = "af3", token = "token-of-af3-0123456789", apis = ["capif-events"] },
]
"#;

fn client(daemon: &Daemon, id: &str) -> Client {
    daemon.public().bearer(&format!("token-of-{id}-0123456789"))
}

#[tokio::test]
async fn every_route_is_for_the_owner_alone() {
    let (daemon, dead) = (Daemon::start(CLIENTS).await, DeadCallback::hold());
    let subscription = location_subscription(json!({"notificationDestination": dead.url()}));
    let paths: [fn(&str) -> String; 2] = [monitoring_path, configurations_path];
    for (path, body) in paths
        .into_iter()
        .zip([subscription, json!({"externalId": UE})])
    {
        let (owner, other) = (client(&daemon, "af1"), client(&daemon, "af2"));
        let created = owner
            .post(&path("af1"))
            .json(&body)
            .await
            .expect(201)
            .json();
        let under_own_name = link(&created).replace("/af1/", "/af2/");
        for method in ["GET", "PUT", "PATCH", "DELETE"] {
            other
                .request(method, link(&created))
                .json(&body)
                .await
                .problem(403);
            other
                .request(method, &under_own_name)
                .json(&body)
                .await
                .problem(404);
        }
        for method in ["GET", "POST"] {
            other
                .request(method, &path("af1"))
                .json(&body)
                .await
                .problem(403);
            let without_the_api = client(&daemon, "af3").request(method, &path("af3"));
            without_the_api.json(&body).await.problem(403);
        }
        assert_eq!(other.get(&path("af2")).await.json(), json!([]));
        assert_eq!(owner.get(&path("af1")).await.json(), json!([created]));

        let id = link(&created).rsplit('/').next().unwrap();
        let found = paths.map(|path| owner.get(&format!("{}/{id}", path("af1"))).into_future());
        let found = futures_util::future::join_all(found).await;
        assert_eq!(found.iter().filter(|reply| reply.status == 404).count(), 1);
    }
}

#[tokio::test]
async fn a_client_names_only_its_own_devices_and_groups() {
    let (daemon, dead) = (Daemon::start(CLIENTS).await, DeadCallback::hold());
    let (af1, path) = (client(&daemon, "af1"), monitoring_path("af1"));
    provision(&daemon, &["ue2@example.com"]).await;
    report(&daemon, "ue2@example.com", "private").await;
    let allowed = location_subscription(json!({"notificationDestination": dead.url()}));
    let created = af1.post(&path).json(&allowed).await.expect(201).json();
    let group = json!({"externalId": null, "externalGroupId": GROUP});
    let for_group = merged(&allowed, group);
    af1.post(&path).json(&for_group).await.expect(201);

    let others = json!(["a@example.com", "b@example.com"]);
    for forbidden in [
        merged(&allowed, json!({"externalId": "ue2@example.com"})),
        merged(
            &allowed,
            json!({"externalId": "ue2@example.com", "maximumNumberOfReports": 1}),
        ),
        merged(&allowed, json!({"msisdn": "15555550100"})),
        merged(&allowed, json!({"ipv4Addr": "192.0.2.1"})),
        merged(
            &allowed,
            json!({"externalId": null, "monitoringType": "APPLICATION_START"}),
        ),
        merged(&for_group, json!({"externalGroupId": "other@example.com"})),
        merged(&for_group, json!({"addExtGroupId": others})),
        merged(&for_group, json!({"addedExternalIds": ["ue3@example.com"]})),
    ] {
        af1.post(&path).json(&forbidden).await.problem(403);
        af1.put(link(&created)).json(&forbidden).await.problem(403);
    }
    for forbidden in [
        json!({"externalId": "ue2@example.com"}),
        json!({"externalGroupId": "other@example.com", "notificationDestination": dead.url()}),
    ] {
        let request = af1.post(&configurations_path("af1"));
        request.json(&forbidden).await.problem(403);
    }
}

#[tokio::test]
async fn the_operators_policy_for_a_client_batches_and_limits_its_subscriptions() {
    let settings = r#"
        [auth]
        mode = "required"
        [[auth.clients]]
        id = "af1"
        token = "token-of-af1-0123456789"
        policy = { batch = { count = 2, time = "1h" }, expiration_counter = 4 }
    "#;
    let (daemon, receiver) = (Daemon::start(settings).await, Receiver::start().await);
    let body = location_subscription(json!({"notificationDestination": receiver.url()}));
    let af1 = client(&daemon, "af1");
    af1.post(&monitoring_path("af1"))
        .json(&body)
        .await
        .expect(201);
    for (cell, matched) in [("1", 1), ("2", 1), ("3", 1), ("4", 1), ("5", 0)] {
        assert_eq!(report(&daemon, UE, cell).await, matched);
    }
    assert_eq!(cells(&receiver.next().await.json()), ["1", "2"]);
    assert_eq!(cells(&receiver.next().await.json()), ["3", "4"]);
}
