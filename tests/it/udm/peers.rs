//! Connections to the UDM: TLS, tokens and the state of the peer.

use serde_json::json;

use super::mock::*;
use crate::support::*;

#[tokio::test]
async fn tokens_are_kept_for_each_service_and_renewed_over_mutual_tls() {
    let authority = Authority::generate();
    let serve = || Receiver::start_tls(authority.server_config(Some(&authority)));
    let (udm, nrf) = (serve().await, serve().await);
    let grant = |token: &str, seconds: u32| {
        let grant = json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds});
        nrf.answer_once(Answer::status(200).body("application/json", grant.to_string()));
    };
    let own = authority.issue("nef", &["nef.example.com"]);
    let setup = Daemon::setup()
        .file("ca.pem", authority.pem())
        .file("nef.pem", own.certificate)
        .file("nef.key", own.key);
    let more = format!(
        "[network.udm]
         callback_root = 'https://nef.example.com/'
         tls = {{ ca = 'ca.pem', cert = 'nef.pem', key = 'nef.key' }}
         oauth = {{ token_url = '{}', nf_instance_id = '3fa85f64-5717-4562-b3fc-2c963f66afa6', client_secret = 's3cret' }}",
        nrf.url_at("/oauth2/token")
    );
    let core = Core::with(setup, udm, &more).await;
    let token_used = async || {
        core.udm
            .next()
            .await
            .header("authorization")
            .unwrap()
            .to_owned()
    };

    nrf.answer_once(Answer::status(400).body("application/json", r#"{"error": "invalid_client"}"#));
    assert!(
        core.post(json!({}))
            .await
            .problem(500)
            .contains("access token")
    );
    core.daemon.logged("invalid_client").await;
    let asked = nrf.next().await;
    assert!(asked.header("authorization").unwrap().starts_with("Basic "));
    assert!(
        asked.body.starts_with(b"grant_type=client_credentials&")
            && asked.body.ends_with(b"&scope=nudm-ee")
    );

    grant("expired-at-once", 0);
    grant("lasting", 3600);
    for token in ["Bearer expired-at-once", "Bearer lasting", "Bearer lasting"] {
        core.post(json!({})).await.expect(201);
        assert_eq!(token_used().await, token);
    }
    grant("fresh", 3600);
    core.udm.answer_once(401);
    let repeated = core.subscribe(json!({})).await.request;
    assert_eq!(token_used().await, "Bearer fresh");
    assert!(
        repeated["callbackReference"]
            .as_str()
            .unwrap()
            .starts_with("https://nef.example.com/network/udm/")
    );

    grant("for-parameters", 3600);
    let parameters = json!({"externalId": UE, "maximumLatency": 60});
    core.daemon
        .public()
        .post(CONFIGURATIONS)
        .json(&parameters)
        .await
        .expect(201);
    assert_eq!(token_used().await, "Bearer for-parameters");
}

#[tokio::test]
async fn a_udm_with_an_untrusted_certificate_is_asked_nothing() {
    let udm = Receiver::start_tls(Authority::generate().server_config(None)).await;
    let setup = Daemon::setup().file("ca.pem", Authority::generate().pem());
    let core = Core::with(setup, udm, "network.udm.tls.ca = 'ca.pem'").await;
    assert!(
        core.post(json!({}))
            .await
            .problem(500)
            .contains("cannot be reached")
    );
    core.daemon.logged("UnknownIssuer").await;
    core.peer_is(0).await;
    assert!(core.udm.drain().is_empty());
}

#[tokio::test]
async fn the_peers_state_follows_the_udm_with_no_request_made() {
    let absent = DeadCallback::hold();
    let root = format!("http://{}", absent.address());
    let daemon = Daemon::start(&settings(&root)).await;
    daemon.logged("Connection refused").await;
    let core = Core {
        daemon,
        udm: absent.revive(),
        subscriber: Receiver::start().await,
    };
    core.peer_is(1).await;
}

#[tokio::test]
async fn a_silent_udm_is_found_out_by_a_ping() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let root = format!("http://{}", silent.local_addr().unwrap());
    let quick = "network.udm = { ping_interval = '50ms', timeout = '1s' }";
    let daemon = Daemon::setup()
        .settings(&settings(&root))
        .settings(quick)
        .start()
        .await;
    let started = std::time::Instant::now();
    daemon.logged("keep-alive timed out").await;
    assert!(
        started.elapsed().as_secs() < 30,
        "the default interval was used"
    );
}
