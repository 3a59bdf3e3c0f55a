//! Starting with good and bad settings, the log, and what links begin with.

use crate::security::{by_websocket, subscribe};
use crate::support::*;

#[tokio::test]
async fn a_file_from_windows_is_read_and_the_environment_wins() {
    let text = "\u{feff}[limits]\r\nconnections = 71\r\nbatch_size = 72\r\n[internal]\r\ntoken = 'hush'\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [text.as_bytes(), &utf16] {
        let setup = Daemon::setup()
            .file("notifd.toml", content)
            .env("NOTIFD_LIMITS__BATCH_SIZE", "73")
            .env("NOTIFD_PORT", "tcp://notifd:8080");
        let outcome = Program::run(&mut setup.command(&["check-config", "--print"])).await;
        let printed = outcome.expect(0).stdout;
        assert!(printed.contains("connections = 71") && printed.contains("batch_size = 73"));
        assert!(!printed.contains("hush"));
    }
}

#[tokio::test]
async fn bad_settings_or_files_exit_2_with_every_key_before_a_store_is_made() {
    let other_key = Authority::generate().issue("other", &[]).key;
    let values = Daemon::setup().settings("server.lisen = 1\nlimits.body_size = 'big'");
    let files = Daemon::setup()
        .tls("server", &Authority::generate())
        .file("server.key", other_key)
        .settings(
            r#"
            internal.tls = { cert = "notifd.toml", key = "server.key" }
            auth = { mode = "required", jwt.keys = "gone.json" }
            "#,
        );
    for (setup, parts) in [
        (values, ["server.lisen", "`listen`", "limits.body_size"]),
        (
            files,
            [
                "server.tls.key",
                "internal.tls.cert",
                "auth.jwt.keys: gone.json",
            ],
        ),
    ] {
        for command in ["serve", "check-config"] {
            let faults = Program::run(&mut setup.command(&[command]))
                .await
                .expect(2)
                .stderr;
            assert!(
                parts.iter().all(|part| faults.contains(part)),
                "{command}: {faults}"
            );
        }
        assert!(!setup.path("data").exists());
    }
}

#[tokio::test]
async fn a_port_that_is_taken_is_named() {
    let taken = Receiver::start().await;
    let setup = Daemon::setup().settings(&format!("internal.listen = '{}'", taken.address));
    let log = Program::run(&mut setup.command(&["serve"]))
        .await
        .expect(1)
        .stderr;
    assert!(
        log.contains(&format!(
            "internal.listen: cannot listen on {}",
            taken.address
        )),
        "{log}"
    );
}

#[tokio::test]
async fn a_json_log_has_one_object_a_line_and_none_below_its_level() {
    let mut daemon = Daemon::start("log.format = 'json'\ninternal.token = 't'").await;
    daemon.internal().get("/metrics").await.problem(401);
    let log = daemon.terminate().await.expect(0).stderr;
    let lines: Vec<_> = log.lines().map(parse_json).collect();
    let ready = lines
        .iter()
        .find(|line| line["message"] == "ready")
        .unwrap();
    assert_eq!(ready["server"], daemon.server.to_string());
    assert!(
        lines
            .iter()
            .all(|line| line["level"] != "DEBUG" && line["timestamp"].is_string())
    );
}

#[tokio::test]
async fn links_begin_with_the_api_root_or_else_a_well_formed_host() {
    let mut daemon = Daemon::start("").await;
    let dead = DeadCallback::hold();
    let published = daemon.public().header("host", "localhost:18080");
    let created = subscribe(&published, "af1", by_websocket(&dead))
        .await
        .expect(201);
    assert!(
        created
            .location()
            .starts_with("http://localhost:18080/3gpp-")
    );
    assert!(websocket_uri(&created.json()).starts_with("ws://localhost:18080/"));
    let odd = daemon.public().header("host", "a/b?c");
    subscribe(&odd, "af1", by_websocket(&dead))
        .await
        .invalid("Host");

    daemon.reconfigure("server.api_root = 'https://nef.example.com/nef/'");
    daemon.hang_up("settings reloaded").await;
    let created = subscribe(&published, "af1", by_websocket(&dead))
        .await
        .expect(201);
    assert!(
        created
            .location()
            .starts_with("https://nef.example.com/nef/3gpp-")
    );
}

#[tokio::test]
async fn a_client_may_have_its_own_sequence_form() {
    let daemon = Daemon::start("auth.clients = [{ id = 'af1', sequence = 'binary' }]").await;
    let dead = DeadCallback::hold();
    for (owner, first) in [("af1", &[0, 0, 0, 1]), ("af2", b"0001")] {
        let subscription = daemon.subscribe(owner, by_websocket(&dead)).await;
        let mut socket = Socket::open(&websocket_uri(&subscription)).await;
        daemon.emit(&location_event(UE, "1")).await;
        assert_eq!(socket.take().await.sequence_bytes, first);
    }
}
