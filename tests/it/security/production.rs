//! The production example, with nothing changed but its addresses and paths.

use super::issuer::Issuer;
use super::*;

#[tokio::test]
async fn a_client_with_a_jwt_gets_a_notification_over_wss() {
    let (authority, issuer) = (Authority::generate(), Issuer::generate("k1"));
    let setup = Daemon::setup()
        .settings(include_str!("../../../config/production.toml"))
        .tls("server", &authority)
        .file("jwks.json", issuer.key_set())
        .settings(
            r#"
            server.listen = "127.0.0.1:0"
            internal.listen = "127.0.0.1:0"
            store.path = "notifd.db"
            auth.jwt.keys = "jwks.json"
            "#,
        );
    let without_token = Program::run(&mut setup.command(&["serve"])).await.expect(2);
    assert!(without_token.stderr.contains("internal.token"));
    let daemon = setup.env("NOTIFD_INTERNAL__TOKEN", "ops").start().await;

    let here = format!("localhost:{}", daemon.server.port());
    let public = daemon.public().at(&format!("https://{here}"));
    let client = public.clone().bearer(&issuer.token("af1", json!({})));
    let dead = DeadCallback::hold();
    subscribe(&public, "af1", by_websocket(&dead))
        .await
        .problem(401);
    let created = subscribe(&client, "af1", by_websocket(&dead))
        .await
        .expect(201);
    assert!(
        created
            .location()
            .starts_with("https://nef.example.com:8443/3gpp-")
    );

    // In place of the DNS entry that a deployment has.
    let uri = websocket_uri(&created.json())
        .replace("wss://nef.example.com:8443", &format!("wss://{here}"));
    refusal_to_open(&public, &uri).await.problem(401);
    let mut socket = open(&client, &uri).await;
    let event = location_event(UE, "1");
    daemon
        .internal()
        .post(INTAKE)
        .json(&event)
        .await
        .problem(401);
    daemon
        .internal()
        .bearer("ops")
        .post(INTAKE)
        .json(&event)
        .await
        .expect(202);
    assert_eq!(cells(&socket.take().await.json()), ["1"]);
}
