//! A mock node of the core, which a test drives message by message.

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::wire::*;
use crate::support::*;

pub const IMSI: &str = "001010123456789";
pub const SCEF: &str = "scef.example.com";
pub const GROUP: &str = "fleet@example.com";

pub struct Node {
    stream: Box<dyn Stream>,
    host: &'static str,
}

impl Node {
    pub fn new(host: &'static str, stream: impl Stream + 'static) -> Self {
        let stream = Box::new(stream);
        Self { stream, host }
    }

    fn capabilities() -> Avp {
        [number(258, S6T), number(258, T6A)].concat()
    }

    /// Answers the daemon's capabilities request.
    pub async fn greeted(mut self) -> Self {
        let request = self.next().await;
        assert_eq!(request.command, CAPABILITIES);
        self.answer(&request, 2001, &[Self::capabilities()]).await;
        self
    }

    /// Sends a capabilities request, and gives its result unless the connection closes.
    pub async fn greet(&mut self) -> Option<u32> {
        let request = self.request(0, CAPABILITIES, &[Self::capabilities()]);
        self.stream.write_all(&request.encode()).await.ok()?;
        self.next_or_close().await.map(|answer| answer.result())
    }

    async fn read(&mut self) -> Option<Message> {
        let length = self.stream.read_u32().await.ok()? & 0xFF_FFFF;
        let mut rest = vec![0; length as usize - 4];
        self.stream.read_exact(&mut rest).await.ok()?;
        Some(Message::decode(&rest))
    }

    /// The next message that is not the watchdog's.
    pub async fn next_or_close(&mut self) -> Option<Message> {
        let reading = async {
            loop {
                let message = self.read().await?;
                match (message.command, message.flags & 0x80) {
                    (WATCHDOG, 0) => {}
                    (WATCHDOG, _) => self.answer(&message, 2001, &[]).await,
                    _ => return Some(message),
                }
            }
        };
        within("a Diameter message", reading).await
    }

    pub async fn next(&mut self) -> Message {
        self.next_or_close().await.expect("an open connection")
    }

    pub async fn send(&mut self, message: &Message) {
        self.stream.write_all(&message.encode()).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    fn origin(&self) -> Avp {
        [octets(ORIGIN_HOST, self.host), octets(296, "example.com")].concat()
    }

    pub fn request(&self, application: u32, command: u32, avps: &[Avp]) -> Message {
        Message {
            flags: 0x80,
            command,
            application,
            ids: [fastrand::u32(..), fastrand::u32(..)],
            avps: [self.origin(), avps.concat()].concat(),
        }
    }

    /// 5001 and the codes from 5500 are 3GPP's.
    pub async fn answer(&mut self, request: &Message, code: u32, avps: &[Avp]) {
        let result = match code {
            5001 | 5500.. => group(
                EXPERIMENTAL_RESULT,
                &[
                    number(VENDOR_ID, THREE_GPP),
                    number(EXPERIMENTAL_RESULT_CODE, code),
                ],
            ),
            _ => number(RESULT_CODE, code),
        };
        let answer = Message {
            flags: request.flags & 0x40,
            avps: [result, self.origin(), avps.concat()].concat(),
            ..request.clone()
        };
        self.send(&answer).await;
    }

    /// Answers the next request, and gives it.
    pub async fn serve(&mut self, code: u32, avps: &[Avp]) -> Message {
        let request = self.next().await;
        assert_eq!(request.command, CONFIGURATION);
        self.answer(&request, code, avps).await;
        request
    }

    pub fn report_request(&self, application: u32, avps: &[Avp]) -> Message {
        let mut request = self.request(application, REPORTING, avps);
        let session = octets(SESSION_ID, format!("{};{}", self.host, request.ids[1]));
        request.avps = [
            session,
            octets(DESTINATION_REALM, "example.com"),
            request.avps,
        ]
        .concat();
        request
    }

    /// Sends a report request, and gives its answer.
    pub async fn report(&mut self, application: u32, avps: &[Avp]) -> Message {
        self.send(&self.report_request(application, avps)).await;
        let answer = self.next().await;
        assert_eq!(answer.command, REPORTING, "{answer:?}");
        answer
    }

    /// Reports the device in a cell, and gives the result code.
    pub async fn locate(&mut self, reference: u32, cell: u8) -> u32 {
        let report = report(reference, &[location(cell)]);
        self.report(T6A, &[report]).await.result()
    }
}

pub fn report(reference: u32, avps: &[Avp]) -> Avp {
    group(EVENT_REPORT, &[number(REFERENCE, reference), avps.concat()])
}

pub fn location(cell: u8) -> Avp {
    let cell = octets(CELL, [0x00, 0xF1, 0x10, 0, 0, 0, cell]);
    group(EPS_LOCATION, &[group(MME_LOCATION, &[cell])])
}

/// How T8 spells the cell of [`location`].
pub fn cell(cell: u8) -> String {
    format!("0010100000{cell:02x}")
}

pub fn user(external_id: &str) -> Avp {
    group(
        USER,
        &[octets(EXTERNAL_ID, external_id), octets(USER_NAME, IMSI)],
    )
}

/// A Service-Report of the HSS with a 3GPP code.
pub fn failure(code: u32) -> Avp {
    group(
        3152,
        &[group(
            3146,
            &[number(VENDOR_ID, THREE_GPP), number(3147, code)],
        )],
    )
}

/// The settings of a daemon with these peers. No time-out is short unless a test makes it so.
pub fn setup(peers: &str) -> Setup {
    Daemon::setup().settings(&format!(
        "[network]
        kind = 's6t'
        cleanup = {{ retry = '20ms', max_retry = '100ms', recheck = '1h' }}
        [network.s6t]
        peers = [{peers}]
        origin_host = '{SCEF}'
        origin_realm = 'example.com'
        destination_realm = 'core.example.com'
        request_timeout = '60s'
        reconnect = '20ms'
        max_reconnect = '100ms'"
    ))
}

pub async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

pub async fn accept(listener: &TcpListener) -> Node {
    let (stream, _) = within("the daemon to connect", listener.accept())
        .await
        .unwrap();
    stream.set_nodelay(true).unwrap();
    Node::new("hss.example.com", stream).greeted().await
}

/// A daemon, its HSS, and a subscriber.
pub struct Scene {
    pub daemon: Daemon,
    pub listener: TcpListener,
    pub hss: Node,
    pub receiver: Receiver,
}

impl Scene {
    pub async fn start(settings: &str) -> Self {
        let (listener, address) = listen().await;
        let setup = setup(&format!("'{address}'")).settings(settings);
        Self::with(setup, listener).await
    }

    pub async fn with(setup: Setup, listener: TcpListener) -> Self {
        let (daemon, hss) = tokio::join!(setup.start(), accept(&listener));
        Self {
            daemon,
            listener,
            hss,
            receiver: Receiver::start().await,
        }
    }

    /// `kill -9`, and start again.
    pub async fn restart(&mut self) {
        self.hss = tokio::join!(self.daemon.restart(), accept(&self.listener)).1;
    }

    /// A location subscription that notifies the receiver, with `changes` laid over it.
    pub fn body(&self, changes: Value) -> Value {
        let mut body = location_subscription(changes);
        body["notificationDestination"] = json!(self.receiver.url());
        body
    }

    pub fn post(&self, changes: Value) -> Request {
        let request = self.daemon.public().post(&monitoring_path("af1"));
        request.json(&self.body(changes))
    }

    pub fn put(&self, link: &str, changes: Value) -> Request {
        self.daemon.public().put(link).json(&self.body(changes))
    }

    pub fn delete(&self, link: &str) -> Request {
        self.daemon.public().delete(link)
    }

    pub async fn get(&self, link: &str) -> Reply {
        self.daemon.public().get(link).await
    }

    /// Sends a request, and has the HSS answer what that causes.
    pub async fn through(&mut self, request: Request, code: u32, avps: &[Avp]) -> (Reply, Message) {
        let mut reply = tokio::spawn(request.into_future());
        let asked = tokio::select! {
            asked = self.hss.next() => asked,
            reply = &mut reply => panic!("the HSS was not asked: {}", reply.unwrap().text()),
        };
        self.hss.answer(&asked, code, avps).await;
        (reply.await.unwrap(), asked)
    }

    /// The new subscription's link and reference.
    pub async fn subscribe(&mut self, changes: Value) -> (String, u32) {
        let (reply, asked) = self.through(self.post(changes), 2001, &[]).await;
        (reply.expect(201).location(), asked.reference())
    }

    /// Shows that the daemon has nothing more to ask, with a new subscription as the marker.
    pub async fn nothing_is_owed(&mut self) {
        let marker = self.post(json!({"externalId": "marker@example.com"}));
        let (_, asked) = self.through(marker, 5001, &[]).await;
        assert_eq!(asked.text(&[USER, EXTERNAL_ID]), Some("marker@example.com"));
    }

    /// The next notification, which must not hold the IMSI.
    pub async fn notified(&self) -> Value {
        let notification = self.receiver.next().await.json();
        assert!(!notification.to_string().contains(IMSI), "{notification}");
        notification
    }
}
