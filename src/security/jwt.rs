//! Access tokens as CAPIF issues them (TS 33.122, annex C).

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Header, Validation};
use lru::LruCache;
use serde::Deserialize;

use super::caller::{Caller, Register};
use super::credentials::{Fingerprint, invalid};
use super::keys::{KeySet, Keys};
use crate::config::Faults;
use crate::config::auth::JwtSettings;
use crate::web::Problem;

const REMEMBERED_TOKENS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub struct Verifier {
    pub keys: Keys,
    settings: JwtSettings,
    register: Arc<Register>,
    /// A signature costs more than the rest of a request, and clients reuse their tokens.
    verified: Mutex<LruCache<Fingerprint, Verified>>,
}

struct Verified {
    caller: Caller,
    /// Seconds since the Unix epoch.
    expires: u64,
    /// The verdict holds only as long as these are the keys.
    keys: Arc<KeySet>,
}

#[derive(Deserialize)]
struct Claims {
    exp: Option<f64>,
    client_id: Option<String>,
    sub: Option<String>,
    iss: Option<String>,
    scope: Option<Scope>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Scope {
    Text(String),
    Words(Vec<String>),
}

impl Verifier {
    pub fn new(
        settings: &JwtSettings,
        register: Arc<Register>,
        previous: Option<&Self>,
    ) -> Result<Self, Faults> {
        Ok(Self {
            keys: Keys::new(settings, previous.map(|verifier| &verifier.keys))?,
            settings: settings.clone(),
            register,
            verified: Mutex::new(LruCache::sparse(REMEMBERED_TOKENS)),
        })
    }

    pub async fn verify(&self, token: &str, fingerprint: Fingerprint) -> Result<Caller, Problem> {
        let keys = self.keys.current();
        if let Some(known) = self.verified().get(&fingerprint)
            && Arc::ptr_eq(&known.keys, &keys)
            && jsonwebtoken::get_current_timestamp() < known.expires
        {
            return Ok(known.caller.clone());
        }
        // Boxed, to keep the future of every other request small.
        let verified = Box::pin(self.verify_anew(token, keys)).await?;
        let caller = verified.caller.clone();
        self.verified().put(fingerprint, verified);
        Ok(caller)
    }

    fn verified(&self) -> MutexGuard<'_, LruCache<Fingerprint, Verified>> {
        self.verified.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn verify_anew(&self, token: &str, mut keys: Arc<KeySet>) -> Result<Verified, Problem> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| invalid("the token is neither a known one nor a signed JWT"))?;
        if !self.settings.algorithms.contains(&header.alg) {
            return Err(invalid(format!(
                "{:?} is not among auth.jwt.algorithms",
                header.alg
            )));
        }
        let mut claims = self.decode(token, &header, &keys)?;
        if claims.is_none() {
            keys = self.keys.after(&keys).await;
            claims = self.decode(token, &header, &keys)?;
        }
        if keys.is_empty() {
            let detail = "no token can be checked until auth.jwt.keys has been fetched";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
                .with_header(RETRY_AFTER, HeaderValue::from(2)));
        }
        let claims = claims.ok_or_else(|| invalid("the token is not signed by a known key"))?;
        // TS 29.222, 8.5.4.2.8 puts the invoker in `iss`. A pinned issuer is no client, though.
        let invoker = claims.iss.filter(|_| self.settings.issuer.is_none());
        let id = claims
            .client_id
            .or(claims.sub)
            .or(invoker)
            .filter(|id| !id.is_empty());
        let id = id.ok_or_else(|| invalid("the token names no client in client_id or sub"))?;
        let scope = match claims.scope {
            Some(Scope::Text(text)) => text,
            Some(Scope::Words(words)) => words.join(" "),
            None => String::new(),
        };
        let apis = granted_apis(&scope, self.settings.aef_id.as_deref());
        let apis = self.settings.require_scope.then_some(apis);
        Ok(Verified {
            caller: Caller::new(id, apis, self.register.clone()),
            expires: claims.exp.unwrap_or_default() as u64,
            keys,
        })
    }

    /// `None` if none of the keys signed it.
    fn decode(
        &self,
        token: &str,
        header: &Header,
        keys: &KeySet,
    ) -> Result<Option<Claims>, Problem> {
        let mut validation = Validation::new(header.alg);
        validation.leeway = self.settings.leeway.0.as_secs();
        validation.validate_nbf = true;
        // The library checks a claim only if it is there, unless it is also required.
        if let Some(issuer) = &self.settings.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".into());
        }
        if let Some(audience) = &self.settings.audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".into());
        }
        let candidates = keys.iter().filter(|key| {
            (header.kid.is_none() || key.id.is_none() || key.id == header.kid)
                && key.algorithm.is_none_or(|only| only == header.alg)
        });
        for key in candidates {
            let error = match jsonwebtoken::decode(token, &key.public, &validation) {
                Ok(decoded) => return Ok(Some(decoded.claims)),
                Err(error) => error,
            };
            let fault = match error.kind() {
                ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm => continue,
                ErrorKind::ExpiredSignature => "has expired",
                ErrorKind::ImmatureSignature => "is not valid yet",
                ErrorKind::InvalidIssuer => "is from another issuer than auth.jwt.issuer",
                ErrorKind::InvalidAudience => "is for another audience than auth.jwt.audience",
                ErrorKind::MissingRequiredClaim(name) => &format!("lacks the claim {name}"),
                _ => &format!("cannot be read: {error}"),
            };
            return Err(invalid(format!("the token {fault}")));
        }
        Ok(None)
    }
}

/// Reads `3gpp#aef1:apiA,apiB;aef2:apiC` (TS 29.222, 8.5.4.2.6). The example in TS 33.122 lacks
/// the prefix, so it may be left out.
fn granted_apis(scope: &str, our_aef: Option<&str>) -> Vec<String> {
    scope
        .split_whitespace()
        .flat_map(|word| word.strip_prefix("3gpp#").unwrap_or(word).split(';'))
        .filter_map(|grant| grant.rsplit_once(':'))
        .filter(|(aef, _)| our_aef.is_none_or(|ours| ours == *aef))
        .flat_map(|(_, apis)| apis.split(','))
        .map(str::to_owned)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_grants_the_apis_listed_for_our_aef() {
        let scope = "openid 3gpp#aef1:a,b;urn:aef2:c aef1:d";
        assert_eq!(granted_apis(scope, Some("aef1")), ["a", "b", "d"]);
        assert_eq!(granted_apis(scope, Some("urn:aef2")), ["c"]);
        assert_eq!(granted_apis(scope, None), ["a", "b", "c", "d"]);
        assert!(granted_apis(scope, Some("aef")).is_empty());
    }
}
