//! Connections over real sockets: failover, callers, TLS and leave-taking.

use std::sync::Arc;

use regex_lite::Regex;
use serde_json::json;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::mock::*;
use super::wire::*;
use crate::support::*;

const MME: &str = "mme.example.com";

async fn diameter_address(daemon: &Daemon) -> String {
    let line = daemon.logged("listening for Diameter peers").await;
    let address = Regex::new(r"127\.0\.0\.1:\d+").unwrap().find(&line);
    address.unwrap().as_str().to_owned()
}

async fn peer_is_up(daemon: &Daemon, name: &str, up: u8) {
    let sample = format!("network_peer_up{{peer=\"{name}\"}} {up}");
    let metrics = || daemon.internal().get("/metrics");
    until(&sample, async || metrics().await.text().contains(&sample)).await;
}

#[tokio::test]
async fn a_request_survives_the_loss_of_its_peer_and_metrics_show_the_loss() {
    let ((first, first_name), (second, second_name)) = (listen().await, listen().await);
    let setup = setup(&format!("'{first_name}', '{second_name}'"));
    let (daemon, mut preferred, mut standby) =
        tokio::join!(setup.start(), accept(&first), accept(&second));
    peer_is_up(&daemon, &first_name, 1).await;

    let callback = DeadCallback::hold();
    let body = location_subscription(json!({"notificationDestination": callback.url()}));
    let reply = tokio::spawn(
        daemon
            .public()
            .post(&monitoring_path("af1"))
            .json(&body)
            .into_future(),
    );
    let lost = preferred.next().await;
    drop(preferred);
    let copy = standby.serve(2001, &[]).await;
    assert_eq!((copy.flags, copy.avps), (lost.flags | 0x10, lost.avps));
    reply.await.unwrap().expect(201);
    peer_is_up(&daemon, &first_name, 0).await;
    let _back = accept(&first).await;
    peer_is_up(&daemon, &first_name, 1).await;
}

#[tokio::test]
async fn an_oversized_message_closes_its_connection_and_nothing_is_lost() {
    let mut scene = Scene::start("network.s6t.max_message_size = '4KiB'").await;
    let (_, reference) = scene.subscribe(json!({})).await;
    let oversized = report(reference, &[location(1), octets(9999, [0; 4096])]);
    assert_eq!(scene.hss.report(T6A, &[oversized]).await.result(), 5015);
    assert!(scene.hss.next_or_close().await.is_none());
    scene.daemon.logged("network.s6t.max_message_size").await;

    scene.hss = accept(&scene.listener).await;
    assert_eq!(scene.hss.locate(reference, 2).await, 2001);
    assert_eq!(cells(&scene.notified().await), [cell(2)]);
}

#[tokio::test]
async fn the_daemon_takes_leave_when_it_stops() {
    let Scene {
        mut daemon,
        mut hss,
        listener: _held,
        ..
    } = Scene::start("").await;
    let (outcome, ()) = tokio::join!(daemon.terminate(), async {
        let request = hss.next().await;
        assert_eq!(
            (request.command, request.number(&[273])),
            (DISCONNECT, Some(0))
        );
        hss.answer(&request, 2001, &[]).await;
    });
    outcome.expect(0);
}

#[tokio::test]
async fn only_a_configured_peer_may_connect() {
    let mut daemon = setup(&format!("{{ host = '{MME}', from = ['127.0.0.0/8'] }}"))
        .settings("network.s6t.listen = '127.0.0.1:0'")
        .start()
        .await;
    let call = async |daemon: &Daemon, host| {
        let stream = TcpStream::connect(diameter_address(daemon).await).await;
        let mut node = Node::new(host, stream.unwrap());
        (node.greet().await, node)
    };
    let callback = DeadCallback::hold();
    let body = location_subscription(json!({"notificationDestination": callback.url()}));
    let create = daemon.public().post(&monitoring_path("af1")).json(&body);
    assert!(
        create
            .await
            .problem(500)
            .contains("the HSS cannot be reached")
    );

    assert_eq!(call(&daemon, "stranger.example.com").await.0, Some(3010));
    let (result, mut mme) = call(&daemon, MME).await;
    assert_eq!((result, mme.locate(1, 1).await), (Some(2001), 5515));
    peer_is_up(&daemon, MME, 1).await;

    daemon.reconfigure(&format!(
        "network.s6t.peers = [{{ host = '{MME}', from = ['192.0.2.0/24'] }}]"
    ));
    daemon.restart().await;
    assert_eq!(call(&daemon, MME).await.0, None);
}

#[tokio::test]
async fn over_tls_each_side_proves_its_name() {
    let authority = Authority::generate();
    let own = authority.issue("notifd", &[SCEF, "127.0.0.1"]);
    let ((good, good_address), (bad, bad_address)) = (listen().await, listen().await);
    let daemon = setup(&format!(
        "{{ address = '{good_address}', tls = true }},
        {{ address = '{bad_address}', tls = true, host = 'hss.example.com' }},
        {{ host = '{MME}', from = ['127.0.0.0/8'] }}"
    ))
    .file("ca.pem", authority.pem())
    .file("own.pem", own.certificate)
    .file("own.key", own.key)
    .settings(
        "[network.s6t]
        listen = '127.0.0.1:0'
        listen_tls = { cert = 'own.pem', key = 'own.key', client_ca = 'ca.pem' }
        tls = { cert = 'own.pem', key = 'own.key', ca = 'ca.pem' }",
    )
    .start()
    .await;

    // Its certificate is for 127.0.0.1, and not for hss.example.com.
    let acceptor = TlsAcceptor::from(Arc::new(authority.server_config(Some(&authority))));
    assert!(
        acceptor
            .accept(bad.accept().await.unwrap().0)
            .await
            .is_err()
    );
    let stream = acceptor
        .accept(good.accept().await.unwrap().0)
        .await
        .unwrap();
    let mut hss = Node::new("hss.example.com", stream).greeted().await;
    assert_eq!(hss.locate(1, 1).await, 5515);

    let address = format!("https://{}", diameter_address(&daemon).await);
    let client = || daemon.public().trusting(&authority);
    for (client, expected) in [
        (client(), None),
        (
            client().presenting(&authority.issue("other", &["other.example.com"])),
            Some(3010),
        ),
        (
            client().presenting(&Authority::generate().issue("mme", &[MME])),
            None,
        ),
        (
            client().presenting(&authority.issue("mme", &[MME])),
            Some(2001),
        ),
    ] {
        let mut node = Node::new(MME, client.connect(&address).await.unwrap());
        assert_eq!(node.greet().await, expected);
    }
}

#[tokio::test]
async fn a_configuration_keeps_the_scef_id_under_which_it_was_made() {
    const SHARED: &str = "pool.example.com";
    let mut scene = Scene::start(&format!("network.s6t.scef_id = '{SHARED}'")).await;
    let (reply, made) = scene.through(scene.post(json!({})), 2001, &[]).await;
    let (link, old) = (reply.expect(201).location(), made.reference());
    let scef_id = [EVENT_CONFIGURATION, SCEF_ID];
    assert_eq!(made.text(&[ORIGIN_HOST]), Some(SCEF));
    assert_eq!(made.text(&scef_id), Some(SHARED));
    let located = report(old, &[octets(SCEF_ID, SHARED), location(1)]);
    for (host, code) in [(SHARED, 2001), (SCEF, 2001), ("other.example.com", 3002)] {
        let avps = [octets(DESTINATION_HOST, host), located.clone()];
        assert_eq!(scene.hss.report(T6A, &avps).await.result(), code);
    }

    scene
        .daemon
        .reconfigure(&format!("network.s6t.scef_id = '{SCEF}'"));
    scene.restart().await;
    assert_eq!(scene.hss.report(T6A, &[located]).await.result(), 2001);
    let (reply, update) = scene.through(scene.put(&link, json!({})), 2001, &[]).await;
    reply.expect(200);
    assert_eq!(
        (update.change().1, update.text(&scef_id)),
        (None, Some(SCEF))
    );
    let removal = scene.hss.serve(2001, &[]).await;
    assert_eq!(removal.change(), (None, Some(old)));
    assert_eq!(removal.text(&scef_id), Some(SHARED));
}
