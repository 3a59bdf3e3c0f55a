use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::config::Span;

fn read(text: &str, variables: &[(&str, &str)]) -> Result<Settings, Faults> {
    let variables = variables
        .iter()
        .map(|(name, value)| (name.into(), value.into()));
    resolve(file::parse(text.as_bytes()).unwrap(), variables)
}

/// The faults are exactly these: a key, and part of the reason.
#[track_caller]
fn check(text: &str, variables: &[(&str, &str)], expected: &[(&str, &str)]) {
    let faults = read(text, variables).unwrap_err();
    assert_eq!(faults.0.len(), expected.len(), "{faults}");
    for (key, part) in expected {
        let is_there = faults
            .0
            .iter()
            .any(|fault| fault.0 == *key && fault.1.contains(part));
        assert!(is_there, "no {key}: {part} in\n{faults}");
    }
}

#[test]
fn every_encoding_and_line_ending_gives_the_same_settings() {
    let plain = "# caf\u{e9}\n[[auth.clients]]\nid = \"m\u{fc}ller\"\n";
    let expected = file::parse(plain.as_bytes()).unwrap();
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", plain.replace('\n', ending));
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, text.into_bytes()] {
                assert_eq!(file::parse(&bytes).unwrap(), expected);
            }
        }
    }
    let error = file::parse("a =\u{a0}1".as_bytes()).unwrap_err();
    assert!(error.contains("Unicode space"), "{error}");
    let error = file::parse(b"[log]\n# caf\xe9\n").unwrap_err();
    assert!(error.contains("line 2 is not UTF-8"), "{error}");
}

#[test]
fn every_fault_is_reported_at_once() {
    check(
        r#"
        [server]
        listen = "localhost"
        tls = { cert = 5, key = "k" }
        [log]
        format = "xml"
        [limits]
        connections = -1
        json_depth = 0
        [delivery]
        ack_timeout = "1s"
        callback = { retry_schedule = ["soon", "1s", "later"], allow = ["10.0.0.1"] }
        websocket = { ack_timout = "1s" }
        [internal.tls]
        cert = "c"
        "#,
        &[],
        &[
            ("server.listen", "an IP address and a port"),
            ("server.tls.cert", "expected a string"),
            ("internal.tls.key", "expected a value"),
            ("log.format", "`text` or `json`"),
            ("limits.connections", "a whole number"),
            ("limits.json_depth", "1 to 127"),
            ("delivery.ack_timeout", "`delivery.websocket.ack_timeout`"),
            ("delivery.callback.retry_schedule[0]", "a duration"),
            ("delivery.callback.retry_schedule[2]", "a duration"),
            ("delivery.callback.allow[0]", "/32"),
            (
                "delivery.websocket.ack_timout",
                "did you mean `ack_timeout`?",
            ),
        ],
    );
}

#[test]
fn variables_override_the_file_and_take_the_type_of_their_setting() {
    let settings = read(
        "auth = { mode = 'required', clients = [{ id = 'af1' }] }\nlimits.connections = 1",
        &[
            ("NOTIFD_DELIVERY__WEBSOCKET__ACK_TIMEOUT", "2s"),
            ("NOTIFD_DELIVERY__CALLBACK__RETRY_SCHEDULE", "1, 2m"),
            ("NOTIFD_DELIVERY__CALLBACK__ALLOW", r#"["10.0.0.0/8"]"#),
            ("NOTIFD_LIMITS__CONNECTIONS", "7"),
            ("NOTIFD_COMPAT__STRICT", "True"),
            ("NOTIFD_INTERNAL__TOKEN", "1e10\n"),
            ("NOTIFD_AUTH__CLIENTS__1__ID", "2"),
            ("NOTIFD_AUTH__CLIENTS__0__TOKEN", "true"),
            ("NOTIFD_PORT", "tcp://10.0.0.1:8080"),
            ("OTHER__THING", "1"),
        ],
    )
    .unwrap();
    let (delivery, clients) = (&settings.delivery, &settings.auth.clients);
    assert_eq!(delivery.websocket.ack_timeout, Span::seconds(2));
    assert_eq!(
        delivery.callback.retry_schedule,
        [1, 120].map(Span::seconds)
    );
    assert_eq!(
        delivery.callback.allow,
        Some(vec!["10.0.0.0/8".parse().unwrap()])
    );
    assert_eq!(settings.limits.connections, 7);
    assert!(settings.compat.strict);
    assert_eq!(settings.internal.token.unwrap().reveal(), "1e10");
    assert_eq!(clients[0].token.as_ref().unwrap().reveal(), "true");
    assert_eq!((&*clients[0].id, &*clients[1].id), ("af1", "2"));
}

#[test]
fn a_faulty_variable_is_named() {
    check(
        "",
        &[
            ("NOTIFD_LIMITS__CONNECTIONS", "many"),
            ("NOTIFD_LIMITS__BATCH_SIZE", "0"),
            ("NOTIFD_SERVRE__LISTEN", "127.0.0.1:1"),
            ("NOTIFD_INTERNAL__TOKEN", ""),
            ("NOTIFD_AUTH__CLIENTS__3__ID", "af1"),
        ],
        &[
            ("limits.connections", "NOTIFD_LIMITS__CONNECTIONS"),
            ("limits.batch_size", "NOTIFD_LIMITS__BATCH_SIZE"),
            ("servre", "`server`? (see NOTIFD_SERVRE__LISTEN)"),
            ("internal.token", "NOTIFD_INTERNAL__TOKEN"),
            ("auth.clients[3].id", "next position"),
        ],
    );
}

#[test]
fn an_open_door_must_be_chosen() {
    for listener in ["server", "internal"] {
        let text = format!("{listener}.listen = '0.0.0.0:1'\n");
        check(&text, &[], &[("auth.mode", listener)]);
        assert!(read(&format!("{text}auth.mode = 'none'"), &[]).is_ok());
    }
    check(
        "auth.clients = [{ id = 'a', token = 't' }]",
        &[],
        &[("auth.mode", "credentials")],
    );
    check(
        "internal.intake_token = 't'",
        &[],
        &[("internal.token", "left open")],
    );
    check(
        "auth.mode = 'required'\ninternal.listen = '0.0.0.0:1'",
        &[],
        &[("internal.token", "not a loopback")],
    );
}

#[test]
fn unsafe_or_ambiguous_credentials_are_refused() {
    check(
        r#"
        [auth]
        mode = "required"
        jwt = { keys = "http://keys.example/", algorithms = ["HS256"], leeway = "31s" }
        clients = [
            { id = "a", token = "t", apis = ["t8"] },
            { id = "a", token = "t", policy = { delivery_priority = 10 } },
            { id = "b", token = "<hidden>", certificates = ["a"] },
        ]
        "#,
        &[],
        &[
            ("auth.jwt.keys", "https"),
            ("auth.jwt.algorithms", "RS256"),
            ("auth.jwt.leeway", "30s"),
            ("auth.clients[0].apis", "3gpp-monitoring-event"),
            ("auth.clients[1].id", "no other client"),
            ("auth.clients[1].token", "no other client"),
            ("auth.clients[1].policy.delivery_priority", "0 to 9"),
            ("auth.clients[2].token", "the token itself"),
            ("auth.clients[2].certificates", "no other client"),
            ("auth.clients[2].certificates", "client_ca"),
        ],
    );
}

#[test]
fn a_secret_shows_neither_in_print_nor_in_a_fault() {
    let printed = print(&read("internal.token = '271828'", &[]).unwrap());
    assert!(printed.contains(r#"token = "<hidden>""#));
    let wrong_type = read("internal.token = 271828", &[])
        .unwrap_err()
        .to_string();
    let unclosed = [("NOTIFD_AUTH__CLIENTS", "[{ token = '271828'")];
    let in_a_list = read("", &unclosed).unwrap_err().to_string();
    let syntax = file::parse(b"[internal]\ntoken = \"271828").unwrap_err();
    assert!(syntax.starts_with("line 2, column 16 (token)"), "{syntax}");
    for text in [printed, wrong_type, in_a_list, syntax] {
        assert!(!text.contains("271828"), "{text}");
    }
}

#[test]
fn printed_defaults_read_back_as_the_defaults() {
    assert_eq!(
        read(&print(&Settings::default()), &[]),
        Ok(Settings::default())
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(128) })]

    #[test]
    fn any_variables_end_in_settings_or_a_fault(
        variables in prop::collection::vec(
            (
                "NOTIFD_(AUTH|SERVER|LOG|0|)(__(CLIENTS|TLS|MODE|LEVEL|ID|KEY|0|1|)){1,3}",
                r"|1|none|a,b|\[\]|\[1, 2\]|\{\}|\{ a = 1 \}|\[\{\}\]|1979-05-27",
            ),
            0..5,
        ),
    ) {
        let variables = variables.into_iter().map(|(name, value)| (name.into(), value.into()));
        match resolve(Table::new(), variables) {
            Ok(settings) => prop_assert!(settings.check().is_empty()),
            Err(faults) => prop_assert!(!faults.is_empty()),
        }
    }
}
