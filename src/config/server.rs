//! The two listeners, and logging.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use http::Uri;
use http::uri::Authority;
use serde::{Deserialize, Serialize};

use super::auth::{Mode, check_token};
use super::{Faults, Secret, Settings, Span};

/// The subscribers' side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerSettings {
    pub listen: SocketAddr,
    /// What links and WebSocket URIs begin with.
    pub api_root: Option<String>,
    /// How long a shutdown waits for the work under way.
    pub drain_timeout: Span,
    /// How often certificate, key and CA files are read again.
    pub certificate_refresh: Span,
    pub tls: Option<TlsSettings>,
}

/// The side of producers and operators.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InternalSettings {
    pub listen: SocketAddr,
    /// The operators' token, and the producers' too unless they have their own.
    pub token: Option<Secret>,
    pub intake_token: Option<Secret>,
    /// Names in the client certificates of operators.
    pub operator_certificates: Vec<String>,
    /// Names in the client certificates of producers.
    pub intake_certificates: Vec<String>,
    /// Domain names by which the listener may be reached while it asks for no credentials.
    pub hosts: Vec<String>,
    pub tls: Option<TlsSettings>,
}

/// PEM files for a listener.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// With this, clients are asked for a certificate, which must lead to one of these roots.
    #[serde(default)]
    pub client_ca: Option<PathBuf>,
    /// Ends the handshake of a client that has no certificate.
    #[serde(default)]
    pub require_client_cert: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogSettings {
    pub level: LogLevel,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            api_root: None,
            drain_timeout: Span::seconds(8),
            certificate_refresh: Span::seconds(5),
            tls: None,
        }
    }
}

impl Default for InternalSettings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8081).into(),
            token: None,
            intake_token: None,
            operator_certificates: Vec::new(),
            intake_certificates: Vec::new(),
            hosts: Vec::new(),
            tls: None,
        }
    }
}

impl InternalSettings {
    /// Where others reach this listener: at `given`, or else at its own address.
    pub fn root(&self, given: Option<&str>) -> String {
        match (given, &self.tls) {
            (Some(root), _) => root.trim_end_matches('/').to_owned(),
            (None, Some(_)) => format!("https://{}", self.listen),
            (None, None) => format!("http://{}", self.listen),
        }
    }

    /// Whether the listener asks for credentials.
    pub fn is_closed(&self) -> bool {
        self.token.is_some() || !self.operator_certificates.is_empty()
    }

    fn check(&self, faults: &mut Faults) {
        check_token("internal.token", self.token.as_ref(), faults);
        check_token("internal.intake_token", self.intake_token.as_ref(), faults);
        faults.require(
            self.is_closed()
                || (self.intake_token.is_none() && self.intake_certificates.is_empty()),
            "internal.token",
            "expected a token (or internal.operator_certificates), since the intake asks for \
             credentials and the admin API would be left open",
        );
        let has_names =
            !self.operator_certificates.is_empty() || !self.intake_certificates.is_empty();
        faults.require(
            !has_names || self.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some()),
            "internal.tls.client_ca",
            "expected a CA file, since certificate names are listed",
        );
        for (index, host) in self.hosts.iter().enumerate() {
            faults.require(
                host.parse::<Authority>()
                    .is_ok_and(|read| read.host() == host),
                &format!("internal.hosts[{index}]"),
                r#"expected a name without scheme or port, such as "notifd.example.com""#,
            );
        }
    }
}

impl TlsSettings {
    pub(super) fn check(&self, key: &str, faults: &mut Faults) {
        faults.require(
            !self.require_client_cert || self.client_ca.is_some(),
            &format!("{key}.client_ca"),
            "expected a CA file, since require_client_cert is set",
        );
    }
}

pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn is_api_root(text: &str) -> bool {
    text.parse::<Uri>().is_ok_and(|uri| {
        (text.starts_with("http://") || text.starts_with("https://"))
            && uri.host().is_some_and(|host| !host.is_empty())
    }) && !text.contains(['?', '#', '@'])
}

pub(super) fn check(settings: &Settings, faults: &mut Faults) {
    let (server, internal) = (&settings.server, &settings.internal);
    faults.require(
        server.api_root.as_deref().is_none_or(is_api_root),
        "server.api_root",
        r#"expected an http or https URL without user or query, such as "https://nef.example.com""#,
    );
    faults.positive("server.drain_timeout", server.drain_timeout);
    faults.positive("server.certificate_refresh", server.certificate_refresh);
    faults.require(
        server.listen != internal.listen || server.listen.port() == 0,
        "internal.listen",
        "expected another address than server.listen",
    );
    internal.check(faults);
    for (name, listen, tls) in [
        ("server", server.listen, &server.tls),
        ("internal", internal.listen, &internal.tls),
    ] {
        if let Some(tls) = tls {
            tls.check(&format!("{name}.tls"), faults);
        }
        if settings.auth.mode.is_none() && !is_loopback(listen) {
            let reason = format!(
                r#"expected "required" or "none" written out, since {name}.listen ({listen}) is not a loopback address"#
            );
            faults.add("auth.mode", reason);
        }
    }
    if settings.auth.mode == Some(Mode::Required) {
        faults.require(
            internal.is_closed() || is_loopback(internal.listen),
            "internal.token",
            "expected a token (or internal.operator_certificates), since auth.mode is \
             \"required\" and internal.listen is not a loopback address",
        );
    }
    let has_client_ca = server
        .tls
        .as_ref()
        .is_some_and(|tls| tls.client_ca.is_some());
    for (index, client) in settings.auth.clients.iter().enumerate() {
        faults.require(
            has_client_ca || client.certificates.is_empty(),
            &format!("auth.clients[{index}].certificates"),
            "expected server.tls.client_ca too, or no certificate is asked for",
        );
        faults.require(
            client.token.is_none()
                || (client.token != internal.token && client.token != internal.intake_token),
            &format!("auth.clients[{index}].token"),
            "expected another token than the internal listener's",
        );
    }
}
