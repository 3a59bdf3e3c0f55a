//! Past each limit: a quick refusal that names it.

// It reads the daemon's memory from /proc.
#[cfg(target_os = "linux")]
mod far_over;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::security::{by_websocket, refusal_to_open};
use crate::support::*;

pub async fn send(client: &Client, bytes: impl AsRef<[u8]>) -> Box<dyn Stream> {
    let mut stream = client.connect("/").await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

/// All that comes until the daemon closes the connection.
pub async fn rest(mut stream: Box<dyn Stream>) -> String {
    let mut bytes = Vec::new();
    within("the close", stream.read_to_end(&mut bytes))
        .await
        .unwrap();
    String::from_utf8_lossy(&bytes).into()
}

pub fn head_of_post(path: &str, framing: &str) -> String {
    format!(
        "POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n{framing}\r\n\r\n"
    )
}

#[track_caller]
fn check(answer: &str, status: u16, key: &str) {
    assert!(
        answer.starts_with(&format!("HTTP/1.1 {status}")),
        "{answer}"
    );
    assert!(
        answer.contains(key) && answer.contains("application/problem+json"),
        "{answer}"
    );
}

#[tokio::test]
async fn a_body_may_be_as_large_as_its_listeners_limit_and_no_larger() {
    let daemon = Daemon::start("limits = { body_size = 1000, internal_body_size = 2000 }").await;
    let dead = DeadCallback::hold();
    let subscription = location_subscription(by_websocket(&dead));
    for (client, path, body, size, status, key) in [
        (
            daemon.public(),
            &*monitoring_path("af1"),
            subscription,
            1000,
            201,
            "limits.body_size",
        ),
        (
            daemon.internal(),
            INTAKE,
            location_event("u@a", "1"),
            2000,
            202,
            "limits.internal_body_size",
        ),
    ] {
        let padded = |size: usize| format!("{:size$}", body.to_string());
        for client in [client.clone(), client.clone().http2()] {
            client
                .post(path)
                .body("application/json", padded(size))
                .await
                .expect(status);
            let reply = client
                .post(path)
                .body("application/json", padded(size + 1))
                .await;
            assert!(reply.problem(413).contains(key));
        }
        let announced = head_of_post(path, "content-length: 99999999999\r\nexpect: 100-continue");
        check(&rest(send(&client, announced).await).await, 413, key);
        let chunked = head_of_post(path, "transfer-encoding: chunked")
            + &format!("64\r\n{:100}\r\n", "").repeat(21);
        check(&rest(send(&client, chunked).await).await, 413, key);
    }
}

#[tokio::test]
async fn a_client_that_sends_all_before_it_reads_still_gets_its_413() {
    let daemon = Daemon::start("").await;
    let size = 16 << 20;
    let head = head_of_post(&monitoring_path("af1"), &format!("content-length: {size}"));
    let stream = send(&daemon.public(), head + &" ".repeat(size)).await;
    check(&rest(stream).await, 413, "1MiB");
}

#[tokio::test]
async fn a_request_that_stalls_is_answered_408_and_silence_is_hung_up_on() {
    let authority = Authority::generate();
    let daemon = Daemon::setup()
        .tls("server", &authority)
        .settings("limits = { header_timeout = '2s', body_timeout = '100ms' }")
        .start()
        .await;
    let (public, internal) = (daemon.public(), daemon.internal());
    let half_a_head = send(&public, "GET / HTTP/1.1\r\nhost: loc").await;
    let half_a_body = send(&internal, head_of_post(INTAKE, "content-length: 9") + "{").await;
    let silent = send(&internal, "").await;
    let no_handshake = send(&public.at(&format!("http://{}", daemon.server)), "").await;
    let mut second_head = send(&internal, "HEAD /healthz HTTP/1.1\r\n\r\n").await;
    assert!(second_head.read(&mut [0; 1024]).await.unwrap() > 0);
    second_head.write_all(b"GET /hea").await.unwrap();

    check(&rest(half_a_body).await, 408, "limits.body_timeout");
    check(&rest(half_a_head).await, 408, "limits.header_timeout");
    check(&rest(second_head).await, 408, "limits.header_timeout");
    assert_eq!(rest(silent).await + &rest(no_handshake).await, "");
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_an_idle_socket_is_not() {
    let daemon = Daemon::start("limits = { idle_timeout = '300ms', header_timeout = '2s' }").await;
    let dead = DeadCallback::hold();
    let subscription = daemon.subscribe("af1", by_websocket(&dead)).await;
    let mut socket = Socket::open(&websocket_uri(&subscription)).await;
    let http1 = send(&daemon.internal(), "GET /healthz HTTP/1.1\r\n\r\n").await;
    let http2 = send(
        &daemon.internal(),
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
    )
    .await;
    assert!(rest(http1).await.starts_with("HTTP/1.1 200"));
    assert!(!rest(http2).await.contains("HTTP/1.1"));
    daemon.emit(&location_event(UE, "1")).await;
    assert_eq!(cells(&socket.take().await.json()), ["1"]);
}

#[tokio::test]
async fn an_endless_head_is_refused() {
    let daemon = Daemon::start("").await;
    let reply = daemon
        .public()
        .get("/")
        .header("filler", "x".repeat(200_000))
        .attempt()
        .await;
    // The refusal may be overtaken by the reset for the rest of the head.
    assert!(reply.ok().is_none_or(|reply| reply.status == 431));
    let filled = |bytes: usize| daemon.public().get("/").header("filler", "x".repeat(bytes));
    filled(65_000).await.problem(404);
    let over = filled(65_537).attempt().await;
    assert!(over.ok().is_none_or(|reply| reply.status == 431));
}

#[tokio::test]
async fn websockets_count_as_connections_and_leave_the_operators_theirs() {
    let mut daemon = Daemon::start("").await;
    let dead = DeadCallback::hold();
    let (mut uris, mut sockets) = (Vec::new(), Vec::new());
    for _ in 0..4 {
        uris.push(websocket_uri(
            &daemon.subscribe("af1", by_websocket(&dead)).await,
        ));
    }
    for uri in &uris[..3] {
        sockets.push(Socket::open(uri).await);
    }
    daemon.reconfigure("limits.connections = 3");
    daemon.hang_up("settings reloaded").await;
    let refusal = refusal_to_open(&daemon.public(), &uris[3]).await;
    assert!(refusal.problem(503).contains("limits.connections"));
    assert_eq!(refusal.header("retry-after"), Some("1"));
    daemon.internal().get("/healthz").await.expect(200);
    sockets.pop();
    until("room", async || {
        daemon.public().socket(&uris[3]).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn a_client_over_its_rate_waits_and_others_do_not() {
    let daemon = Daemon::start(
        r#"
        limits = { request_rate = 1, intake_request_rate = 1 }
        auth = { mode = "required", clients = [{ id = "af1", token = "t1" }, { id = "af2", token = "t2" }] }
        "#,
    )
    .await;
    let list = |id: u8| {
        daemon
            .public()
            .bearer(&format!("t{id}"))
            .get(&monitoring_path(&format!("af{id}")))
    };
    let emit = || {
        daemon
            .internal()
            .post(INTAKE)
            .json(&location_event(UE, "1"))
    };
    let exhaust = async |request: &dyn Fn() -> Request, key: &str| {
        let refused = async || Some(request().await).filter(|reply| reply.status == 429);
        let reply = eventually("a 429", refused).await;
        assert!(reply.problem(429).contains(key));
        assert_eq!(reply.header("retry-after"), Some("1"));
    };
    exhaust(&|| list(1), "limits.request_rate").await;
    // Wrong tokens are charged to their address, which is also that of af2.
    exhaust(&|| list(3), "limits.request_rate").await;
    list(2).await.expect(200);
    exhaust(&emit, "limits.intake_request_rate").await;
    daemon.internal().get("/metrics").await.expect(200);
    until("af1's turn", async || list(1).await.status == 200).await;
}
