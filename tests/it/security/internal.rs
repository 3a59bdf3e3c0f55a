//! The internal listener's tokens, and what a browser can make it do.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::*;

const GROUP: &str = "/admin/v1/groups/fleet@example.com";

#[tokio::test]
async fn intake_and_admin_share_a_token_until_the_intake_has_its_own() {
    let mut daemon = Daemon::start("internal.token = 'ops'").await;
    let internal = daemon.internal();
    let statuses = async |token: &str| {
        let client = internal.clone().bearer(token);
        let intake = client.post(INTAKE).json(&location_event(UE, "1")).await;
        (client.get("/metrics").await.status, intake.status)
    };
    assert_eq!(statuses("ops").await, (200, 202));
    assert_eq!(statuses("amf").await, (401, 401));
    daemon.reconfigure("internal.intake_token = 'amf'");
    daemon.hang_up("settings reloaded").await;
    assert_eq!(statuses("ops").await, (200, 403));
    assert_eq!(statuses("amf").await, (403, 202));
}

#[tokio::test]
async fn a_browser_reaches_the_console_with_the_token_as_its_password() {
    let daemon = Daemon::start("internal.token = 'o:ps'").await;
    let refusal = daemon.internal().get("/").await.expect(401);
    let mut challenges = refusal.headers.get_all("www-authenticate").iter();
    assert!(challenges.any(|challenge| challenge.as_bytes().starts_with(b"Basic ")));
    for (pair, status) in [
        ("anyone:o:ps", 200),
        (":o:ps", 200),
        ("o:ps", 401),
        ("o:ps:", 401),
    ] {
        let basic = format!("Basic {}", BASE64_STANDARD.encode(pair));
        let browser = daemon.internal().header("authorization", basic);
        browser
            .get("/")
            .header("host", "ops.example.com")
            .await
            .expect(status);
        // A browser adds the password to another site's requests too.
        let forged = browser.post(INTAKE).header("origin", "http://evil.example");
        forged.json(&location_event(UE, "1")).await.problem(403);
    }
}

#[tokio::test]
async fn a_page_of_another_origin_changes_and_reads_nothing() {
    let daemon = Daemon::start("").await;
    let (internal, members) = (daemon.internal(), json!({"externalIds": [UE]}));
    let other_port = format!("http://{}:1", daemon.internal.ip());
    for (name, value) in [
        ("origin", "http://evil.example"),
        ("origin", "null"),
        ("origin", &other_port),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        let page = internal.clone().header(name, value);
        page.put(GROUP).json(&members).await.problem(403);
        page.get("/metrics")
            .header("sec-fetch-dest", "document")
            .await
            .problem(403);
        page.get("/")
            .header("sec-fetch-dest", "iframe")
            .await
            .problem(403);
    }
    internal.get(GROUP).await.problem(404);

    let link = internal.get("/").header("sec-fetch-site", "cross-site");
    link.header("sec-fetch-dest", "document").await.expect(200);
    for (name, value) in [
        ("origin", &*internal.url("")),
        ("sec-fetch-site", "same-origin"),
    ] {
        assert!(
            internal
                .put(GROUP)
                .header(name, value)
                .json(&members)
                .await
                .status
                < 300
        );
    }
}

#[tokio::test]
async fn a_rebound_name_is_refused_while_probes_and_published_ports_work() {
    let daemon = Daemon::start("internal.hosts = ['ops.example.com']").await;
    for (host, status) in [
        ("localhost:18081", 200),
        ("192.0.2.7:18081", 200),
        ("[::1]:8081", 200),
        ("notifd:8081", 200),
        ("OPS.example.com:8081", 200),
        ("evil.example:8081", 403),
        ("localhost.evil.example", 403),
        ("127.0.0.1.evil.example", 403),
        ("evil.", 403),
    ] {
        let client = daemon
            .internal()
            .header("host", host)
            .header("origin", format!("http://{host}"));
        let reply = client.get("/metrics").await;
        assert_eq!(reply.status, status, "{host}");
        assert!(status == 200 || reply.problem(403).contains("internal.hosts"));
        client.get("/readyz").await.expect(200);
    }
}
