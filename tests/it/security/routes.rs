//! Every route, with no, wrong, expired and another's credentials: nothing leaks or changes.

use super::issuer::Issuer;
use super::*;

/// In the content of every resource, so that a leak shows.
const PRIVATE: &str = "confidential";
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
const JSON: &str = "application/json";
const MERGE_PATCH: &str = "application/merge-patch+json";
const AE: &str = "/onem2m/cse-in/meter";

/// A request that succeeds for the client `Cowner`.
struct Call {
    method: &'static str,
    target: String,
    media_type: &'static str,
    body: String,
}

fn call(method: &'static str, target: &str, media_type: &'static str, body: &Value) -> Call {
    let (target, body) = (target.into(), body.to_string());
    Call {
        method,
        target,
        media_type,
        body,
    }
}

fn bare(method: &'static str, target: &str) -> Call {
    Call {
        body: String::new(),
        ..call(method, target, JSON, &Value::Null)
    }
}

impl Call {
    /// With `name` wherever the request says who makes it.
    async fn send(&self, client: &Client, name: &str) -> Reply {
        let request = client.request(self.method, &self.target.replace("Cowner", name));
        let request = request
            .header("x-m2m-origin", name)
            .header("x-m2m-ri", "1")
            .header("x-m2m-rvi", "3");
        match self.body.as_str() {
            "" => request.await,
            body => {
                request
                    .body(self.media_type, body.replace("Cowner", name))
                    .await
            }
        }
    }

    async fn succeed(&self, owner: &Client) -> Reply {
        let reply = self.send(owner, "Cowner").await;
        assert!(
            reply.status < 300,
            "{} {}: {}",
            self.method,
            self.target,
            reply.text()
        );
        reply
    }
}

#[track_caller]
fn check_refused(reply: &Reply, statuses: &[u16], what: &str) {
    let shown = format!("{:?} {}", reply.headers, reply.text());
    assert!(
        statuses.contains(&reply.status),
        "{what}: {} {shown}",
        reply.status
    );
    assert!(!shown.contains(PRIVATE), "{what}: {shown}");
    assert!(
        reply.status != 401 || reply.header("www-authenticate").is_some(),
        "{what}"
    );
}

struct Scene {
    daemon: Daemon,
    issuer: Issuer,
    receiver: Receiver,
    owner: Client,
    operator: Client,
    /// Every operation on the owner's resources, in an order in which all succeed.
    calls: Vec<Call>,
    /// What anyone may do under a name of their own.
    creations: Vec<Call>,
    socket: String,
    seal_callback: String,
}

impl Scene {
    async fn start() -> Self {
        let (issuer, receiver) = (Issuer::generate("k1"), Receiver::start().await);
        let daemon = Daemon::setup()
            .file("jwks.json", issuer.key_set())
            .settings(Issuer::SETTINGS)
            .settings(
                r#"
                internal = { token = "operator", intake_token = "producer" }
                compat.path_prefixes = ["/nef"]
                seal.poll_timeout = "50ms"
                log.level = "trace"
                "#,
            )
            .start()
            .await;
        let mut scene = Self {
            owner: daemon.public().bearer(&issuer.token("Cowner", json!({}))),
            operator: daemon.internal().bearer("operator"),
            daemon,
            issuer,
            receiver,
            calls: Vec::new(),
            creations: Vec::new(),
            socket: String::new(),
            seal_callback: String::new(),
        };
        scene.add_t8_and_capif().await;
        scene.add_seal().await;
        scene.add_onem2m().await;
        scene
    }

    async fn create(&mut self, creation: Call) -> Reply {
        let reply = creation.succeed(&self.owner).await;
        self.creations.push(creation);
        reply
    }

    async fn add_t8_and_capif(&mut self) {
        let destination = self.receiver.url_at(&format!("/{PRIVATE}"));
        let change = json!({"notificationDestination": self.receiver.url_at("/changed")});

        let path = monitoring_path("Cowner");
        let body = location_subscription(json!({
            "notificationDestination": destination,
            "websockNotifConfig": {"requestWebsocketUri": true},
        }));
        let created = self.create(call("POST", &path, JSON, &body)).await;
        let (link, resource) = (created.location(), created.json());
        let patch = json!([{"op": "replace", "path": "/maximumNumberOfReports", "value": 9}]);
        self.socket = websocket_uri(&resource);
        self.calls.extend([
            bare("GET", &link),
            bare("GET", &link.replace("/3gpp", "/nef/3gpp")),
            call("PUT", &link, JSON, &resource),
            call("PATCH", &link, "application/json-patch+json", &patch),
            bare("DELETE", &link),
        ]);
        self.creations.push(bare("GET", &path));

        let path = "/3gpp-network-parameter-configuration/v1/Cowner/configurations";
        let body =
            json!({"externalId": UE, "maximumLatency": 60, "notificationDestination": destination});
        let link = self
            .create(call("POST", path, JSON, &body))
            .await
            .location();
        self.calls.extend([
            bare("GET", &link),
            call("PUT", &link, JSON, &body),
            call("PATCH", &link, MERGE_PATCH, &json!({"maximumLatency": 30})),
            bare("DELETE", &link),
        ]);
        self.creations.push(bare("GET", path));

        let path = "/capif-events/v1/Cowner/subscriptions";
        let body =
            json!({"events": ["SERVICE_API_AVAILABLE"], "notificationDestination": destination});
        let link = self
            .create(call("POST", path, JSON, &body))
            .await
            .location();
        self.calls.extend([
            call("PUT", &link, JSON, &body),
            call("PATCH", &link, MERGE_PATCH, &change),
            bare("DELETE", &link),
        ]);
    }

    async fn add_seal(&mut self) {
        let path = "/seal-nm/v1/channels";
        let cluster =
            json!({"valUserIdentity": PRIVATE, "valServiceId": "s", "valApplicationId": "a"});
        let body = json!({
            "requestorIdentity": "Cowner",
            "channelType": "PULL",
            "expiryTime": 3600,
            "valIdClusterList": [cluster],
        });
        for by_path in [true, false] {
            let channel = self.create(call("POST", path, JSON, &body)).await.json();
            let text = |name: &str| channel[name].as_str().unwrap().to_owned();
            let id = text("channelIdentifier");
            let query = format!("?requestorIdentity=Cowner&channelIdentifier={id}");
            let link = if by_path {
                format!("{path}/{id}{query}")
            } else {
                format!("{path}{query}")
            };
            self.seal_callback = text("callbackUrl");
            self.calls.extend([
                bare("GET", &(text("notificationUrl") + &query)),
                call("PUT", &link, JSON, &json!({"expiryTime": 60})),
                bare("DELETE", &link),
            ]);
        }
    }

    async fn add_onem2m(&mut self) {
        let body = json!({"m2m:ae": {"rn": "meter", "api": "Nmeter", "rr": false, "srv": ["3"], "lbl": [PRIVATE]}});
        call("POST", "/onem2m/cse-in", "application/json;ty=2", &body)
            .succeed(&self.owner)
            .await;
        self.calls.extend([
            bare("GET", AE),
            bare("GET", "/onem2m/~/id-in/cse-in/meter"),
            call("POST", AE, "application/json;ty=3", &json!({"m2m:cnt": {}})),
            call("PUT", AE, JSON, &json!({"m2m:ae": {"lbl": ["changed"]}})),
            bare("DELETE", AE),
        ]);
    }

    /// Callers who must get 401 on `client`'s listener.
    fn strangers(&self, client: Client, token_of_other_listener: &str) -> Vec<Client> {
        let expired = self.issuer.token("Cowner", json!({"exp": 1}));
        let forged = Issuer::generate("k1").token("Cowner", json!({}));
        let tokens = ["wrong", "", &expired, &forged, token_of_other_listener];
        let mut strangers = tokens.map(|token| client.clone().bearer(token)).to_vec();
        strangers.push(client);
        strangers
    }

    /// All that the operator and the owner can see, but for the clock.
    async fn state(&self) -> Vec<Value> {
        let mut state = Vec::new();
        for call in self.calls.iter().filter(|call| call.method == "GET") {
            state.push(call.succeed(&self.owner).await.json());
        }
        for path in [
            "/admin/v1/subscriptions",
            "/admin/v1/groups/fleet@example.com",
        ] {
            state.push(self.operator.get(path).await.json());
        }
        state
    }

    /// Had any event got in, it would come before this one.
    async fn check_nothing_was_sent(&self) {
        let producer = self.daemon.internal().bearer("producer");
        producer
            .post(INTAKE)
            .json(&location_event(UE, "marker"))
            .await
            .expect(202);
        assert_eq!(cells(&self.receiver.next().await.json()), ["marker"]);
    }
}

#[tokio::test]
async fn the_subscribers_routes_serve_only_the_owner() {
    let scene = Scene::start().await;
    let before = scene.state().await;
    let message = call("POST", &scene.seal_callback, JSON, &json!("injected"));
    let other_paths =
        ["/", "/healthz", "/onem2m", "/onem2m/", "/not/a/route"].map(|path| bare("GET", path));

    for stranger in scene.strangers(scene.daemon.public(), "operator") {
        let calls = scene
            .calls
            .iter()
            .chain(&scene.creations)
            .chain(&other_paths);
        for call in calls.chain([&message]) {
            check_refused(&call.send(&stranger, "Cowner").await, &[401], &call.target);
        }
        check_refused(
            &refusal_to_open(&stranger, &scene.socket).await,
            &[401],
            "socket",
        );
    }

    let neighbour = scene
        .daemon
        .public()
        .bearer(&scene.issuer.token("Cother", json!({})));
    let out_of_scope = scene
        .issuer
        .token("Cowner", json!({"scope": "3gpp#notifd:other-api"}));
    for client in [&neighbour, &scene.daemon.public().bearer(&out_of_scope)] {
        for call in scene.calls.iter().chain(&scene.creations) {
            check_refused(&call.send(client, "Cowner").await, &[403], &call.target);
        }
        check_refused(
            &refusal_to_open(client, &scene.socket).await,
            &[403],
            "socket",
        );
    }
    // Under its own name, with the ids of the owner's resources.
    for call in &scene.calls {
        check_refused(
            &call.send(&neighbour, "Cother").await,
            &[403, 404],
            &call.target,
        );
    }
    let discovery = bare("GET", "/onem2m/cse-in?fu=1");
    for list in scene
        .creations
        .iter()
        .filter(|call| call.method == "GET")
        .chain([&discovery])
    {
        let seen = list.send(&neighbour, "Cother").await.text();
        assert!(!seen.contains(PRIVATE) && !seen.contains("meter"), "{seen}");
    }

    assert_eq!(scene.state().await, before);
    scene.check_nothing_was_sent().await;
    // The refusals were for the credentials alone: the same requests work for the owner.
    open(&scene.owner, &scene.socket).await;
    for call in [&message]
        .into_iter()
        .chain(&scene.creations)
        .chain(&scene.calls)
    {
        call.succeed(&scene.owner).await;
    }

    scene.daemon.logged("request refused").await;
    let log = scene.daemon.log();
    // Every JWT begins with the base64 of `{"`, and each secret URI ends in its secret.
    let secrets = [&scene.socket, &scene.seal_callback].map(|uri| uri.rsplit('/').next().unwrap());
    for secret in secrets.into_iter().chain(["eyJ0", "eyJh"]) {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}

#[tokio::test]
async fn the_internal_routes_serve_only_their_role() {
    let scene = Scene::start().await;
    let (internal, operator) = (scene.daemon.internal(), &scene.operator);
    let producer = internal.clone().bearer("producer");
    let channel = json!({"subscription": format!("https://{PRIVATE}/1"), "notificationDestination": scene.receiver.url()});
    let relay = producer
        .post("/relay/v1/channels")
        .json(&channel)
        .await
        .expect(201)
        .location();
    let last_segment = |link: &str| link.rsplit('/').next().unwrap().to_owned();
    let before = scene.state().await;

    let description = operator.get("/openapi.json").await.expect(200).json();
    let mut paths: Vec<&str> = description["paths"]
        .as_object()
        .unwrap()
        .keys()
        .map(String::as_str)
        .collect();
    for expected in [
        INTAKE,
        "/relay/v1/channels",
        "/admin/v1/dead-letters",
        "/metrics",
    ] {
        assert!(paths.contains(&expected), "{expected} is not described");
    }
    paths.retain(|path| {
        !["/healthz", "/readyz"].contains(path) && !path.starts_with("/network/udm/")
    });
    paths.extend([
        "/",
        "/console/main.js",
        "/openapi.json",
        "/not/a/route",
        "/healthz/../metrics",
    ]);

    let strangers = scene.strangers(internal.clone(), &scene.issuer.token("Cowner", json!({})));
    for path in paths {
        let (other_role, id, body) = match path.split('/').nth(1) {
            Some("intake") => (operator, String::new(), location_event(UE, "injected")),
            Some("relay") => (operator, last_segment(&relay), channel.clone()),
            _ => (
                &producer,
                last_segment(&scene.calls[0].target),
                json!({"externalIds": [UE]}),
            ),
        };
        let path = path
            .replace("{id}", &id)
            .replace("{externalGroupId}", "fleet@example.com");
        for method in METHODS {
            let callers = strangers.iter().map(|stranger| (stranger, 401));
            for (client, status) in callers.chain([(other_role, 403)]) {
                let reply = client.request(method, &path).json(&body).await;
                check_refused(&reply, &[status], &format!("{method} {path}"));
            }
        }
    }
    for path in ["/healthz", "/readyz"] {
        internal.get(path).await.expect(200);
    }
    // A UDM's credential is the secret in its callback URI.
    let reply = internal
        .post("/network/udm/v1/1/guess/reports")
        .json(&json!([]))
        .await;
    check_refused(&reply, &[404], "a UDM's callback");

    assert_eq!(scene.state().await, before);
    scene.check_nothing_was_sent().await;
}
