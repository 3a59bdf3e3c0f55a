//! Authentication on the subscribers' side.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderMap;

use super::caller::{Caller, Callers, Register};
use super::credentials::{Credential, Fingerprint, NO_TOKEN, invalid, missing};
use super::jwt::Verifier;
use crate::config::Faults;
use crate::config::auth::AuthSettings;
use crate::web::Problem;

/// The clients that may call, by their credentials.
pub struct Clients {
    pub callers: Callers,
    required: bool,
    by_token: HashMap<Fingerprint, Caller>,
    by_certificate: HashMap<String, Caller>,
    jwt: Option<Verifier>,
}

impl Clients {
    /// Reads files, but fetches nothing. Keys that `previous` fetched from the same URL are kept.
    pub fn new(settings: &AuthSettings, previous: Option<&Self>) -> Result<Self, Faults> {
        let register = Arc::new(Register::new(&settings.clients));
        let (mut by_token, mut by_certificate) = (HashMap::new(), HashMap::new());
        for client in &settings.clients {
            let caller = Caller::new(client.id.clone(), None, register.clone());
            if let Some(token) = &client.token {
                by_token.insert(Fingerprint::of(token.reveal()), caller.clone());
            }
            for name in client.certificate_names() {
                by_certificate.insert(name.clone(), caller.clone());
            }
        }
        let previous = previous.and_then(|clients| clients.jwt.as_ref());
        let jwt = settings.jwt.as_ref().filter(|_| settings.is_required());
        Ok(Self {
            callers: Callers(register.clone()),
            required: settings.is_required(),
            by_token,
            by_certificate,
            jwt: jwt
                .map(|jwt| Verifier::new(jwt, register, previous))
                .transpose()?,
        })
    }

    /// Keeps the signing keys up to date. Never ends.
    pub async fn follow_keys(&self) {
        match &self.jwt {
            Some(jwt) => jwt.keys.follow().await,
            None => std::future::pending().await,
        }
    }

    /// `certificate` has the names in the connection's verified certificate. A token counts before
    /// it, so that a proxy with a certificate of its own can carry its clients' tokens.
    pub async fn authenticate(
        &self,
        headers: &HeaderMap,
        certificate: &[String],
    ) -> Result<Caller, Problem> {
        if !self.required {
            return Ok(Caller::UNRESTRICTED);
        }
        match Credential::of(headers) {
            Credential::Bearer(token) => {
                let fingerprint = Fingerprint::of(token);
                match (self.by_token.get(&fingerprint), &self.jwt) {
                    (Some(caller), _) => Ok(caller.clone()),
                    (None, Some(jwt)) => jwt.verify(token, fingerprint).await,
                    (None, None) => Err(invalid("the token is not known")),
                }
            }
            Credential::Absent if !certificate.is_empty() => certificate
                .iter()
                .find_map(|name| self.by_certificate.get(name).cloned())
                .ok_or_else(|| {
                    missing(format!(
                        "no client has any of the certificate's names {certificate:?}"
                    ))
                }),
            _ => Err(missing(NO_TOKEN)),
        }
    }
}
