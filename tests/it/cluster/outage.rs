//! A database that is away, silent, or refuses us.

use std::net::SocketAddr;

use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::url;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Line {
    Open,
    Cut,
    /// Connections stay, and nothing passes.
    Silent,
}

/// Stands between a daemon and the tests' database.
struct Wire {
    url: String,
    line: watch::Sender<Line>,
    _task: JoinSet<()>,
}

impl Wire {
    async fn start(line: Line) -> Self {
        let database = url();
        let host = database
            .rsplit('@')
            .next()
            .unwrap()
            .split('/')
            .next()
            .unwrap();
        let target: SocketAddr = host.parse().expect("the URL has an address and a port");
        let listener = TcpListener::bind((own_address(), 0)).await.unwrap();
        let url = database.replace(host, &listener.local_addr().unwrap().to_string());
        let (line, watched) = watch::channel(line);
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(carry(client, target, watched.clone()));
            }
        });
        Self {
            url,
            line,
            _task: task,
        }
    }
}

async fn carry(mut client: TcpStream, target: SocketAddr, mut line: watch::Receiver<Line>) {
    let mut server = TcpStream::connect(target).await.unwrap();
    tokio::select! {
        biased;
        _ = line.wait_for(|line| *line != Line::Open) => {}
        _ = tokio::io::copy_bidirectional(&mut client, &mut server) => return,
    }
    drop(line.wait_for(|line| *line != Line::Silent).await);
}

async fn readiness(daemon: &Daemon, status: u16) {
    until("the readiness", async || {
        daemon.internal().get("/readyz").await.status == status
    })
    .await;
    daemon.internal().get("/healthz").await.expect(200);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn without_the_database_requests_get_503_and_the_node_recovers_by_itself() {
    let (wire, receiver) = (Wire::start(Line::Cut).await, Receiver::start().await);
    let daemon = Daemon::start(&format!("store.url = '{}'\ncluster.lease = '3s'", wire.url)).await;
    readiness(&daemon, 503).await;
    wire.line.send_replace(Line::Open);
    readiness(&daemon, 200).await;
    let changes = json!({"notificationDestination": receiver.url()});
    let created = daemon.subscribe("af1", changes.clone()).await;

    for (fault, cell) in [
        (Line::Cut, "after the cut"),
        (Line::Silent, "after the silence"),
    ] {
        wire.line.send_replace(fault);
        let refused = daemon
            .internal()
            .post(INTAKE)
            .json(&location_event(UE, "refused"))
            .await;
        refused.problem(503);
        readiness(&daemon, 503).await;
        let subscription = location_subscription(changes.clone());
        daemon
            .public()
            .post(&monitoring_path("af1"))
            .json(&subscription)
            .await
            .problem(503);
        daemon
            .public()
            .get(created["self"].as_str().unwrap())
            .await
            .problem(503);
        daemon
            .public()
            .get(&monitoring_path("af1"))
            .await
            .problem(503);

        wire.line.send_replace(Line::Open);
        readiness(&daemon, 200).await;
        assert_eq!(daemon.emit(&location_event(UE, cell)).await["matched"], 1);
        // A delivery that was not yet written down when the line went may come again.
        loop {
            let got = cells(&receiver.next().await.json());
            assert_ne!(got, ["refused"]);
            if got == [cell] {
                break;
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_that_refuses_us_ends_the_start_with_its_reason() {
    let url = format!("{}_that_is_not_there", url());
    let setup = Daemon::setup().settings(&format!("store.url = '{url}'"));
    let outcome = Program::run(&mut setup.command(&["serve"])).await.expect(1);
    assert!(
        outcome.stderr.contains("does not exist"),
        "{}",
        outcome.stderr
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_node_opens_no_more_connections_than_its_setting_and_one() {
    let (client, connection) = tokio_postgres::connect(&url(), tokio_postgres::NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    let user = format!("limited_{}", fastrand::u64(..));
    // A connection that was just closed counts for a moment longer.
    client
        .batch_execute(&format!(
            "CREATE ROLE {user} LOGIN CONNECTION LIMIT 5; CREATE SCHEMA {user} AUTHORIZATION {user}"
        ))
        .await
        .unwrap();
    let url = format!("postgres://{user}@{}", url().rsplit('@').next().unwrap());
    let daemon = Daemon::start(&format!(
        "store = {{ url = '{url}', schema = '{user}', connections = 2 }}"
    ))
    .await;
    let reads = (0..50).map(|_| {
        daemon
            .internal()
            .get("/admin/v1/dead-letters")
            .into_future()
    });
    for reply in futures_util::future::join_all(reads).await {
        reply.expect(200);
    }
}
