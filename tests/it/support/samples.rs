//! The plainest subscription and event, for tests that are about something else.

use serde_json::{Value, json};

use super::Daemon;

/// The device that [`location_subscription`] watches unless told otherwise.
pub const UE: &str = "ue1@example.com";

pub const INTAKE: &str = "/intake/v1/events";

pub fn monitoring_path(owner: &str) -> String {
    format!("/3gpp-monitoring-event/v1/{owner}/subscriptions")
}

/// A T8 subscription to the location of [`UE`], with `changes` laid over it as a merge patch.
/// They must give the `notificationDestination`.
pub fn location_subscription(changes: Value) -> Value {
    let mut subscription = json!({
        "externalId": UE,
        "monitoringType": "LOCATION_REPORTING",
        "locationType": "CURRENT_LOCATION",
        "maximumNumberOfReports": 1_000_000,
    });
    json_patch::merge(&mut subscription, &changes);
    subscription
}

/// An intake event. The cell is free text, so it serves to tell events apart.
pub fn location_event(external_id: &str, cell: &str) -> Value {
    json!({"kind": "monitoring", "report": {
        "monitoringType": "LOCATION_REPORTING",
        "externalId": external_id,
        "locationInfo": {"cellId": cell},
    }})
}

/// The cells in a notification of [`location_event`]s; none in a test notification.
pub fn cells(notification: &Value) -> Vec<String> {
    let reports = notification["monitoringEventReports"].as_array();
    let cell = |report: &Value| report["locationInfo"]["cellId"].as_str().unwrap().into();
    reports.into_iter().flatten().map(cell).collect()
}

/// The WebSocket URI that a subscription was given.
#[track_caller]
pub fn websocket_uri(subscription: &Value) -> String {
    let uri = subscription["websockNotifConfig"]["websocketUri"].as_str();
    uri.expect("a websocketUri").into()
}

impl Daemon {
    /// Creates a [`location_subscription`], and gives the resource.
    pub async fn subscribe(&self, owner: &str, changes: Value) -> Value {
        let request = self.public().post(&monitoring_path(owner));
        let reply = request.json(&location_subscription(changes)).await;
        reply.expect(201).json()
    }

    /// Posts one event or an array of them, and gives the body of the 202.
    pub async fn emit(&self, events: &Value) -> Value {
        let reply = self.internal().post(INTAKE).json(events).await;
        reply.expect(202).json()
    }

    /// Creates a SEAL PULL channel for the requestor `ue1`, with one VAL cluster.
    pub async fn pull_channel(&self) -> Value {
        let request = self.public().post("/seal-nm/v1/channels").json(&json!({
        "requestorIdentity": "ue1",
        "channelType": "PULL",
        "expiryTime": 3600,
        "valIdClusterList": [{"valUserIdentity": "u", "valServiceId": "s", "valApplicationId": "a"}],
    }));
        request.await.expect(200).json()
    }
}
