//! Where the state is kept.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::delivery::ClientTlsSettings;
use super::{Faults, Secret};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A PostgreSQL database, used in place of `path`. It may hold a password.
    pub url: Option<Secret>,
    pub schema: String,
    pub connections: usize,
    pub tls: ClientTlsSettings,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            path: "data/notifd.db".into(),
            url: None,
            schema: "notifd".into(),
            connections: 8,
            tls: ClientTlsSettings::default(),
        }
    }
}

impl StoreSettings {
    /// `url` as the driver takes it. The reason for a refusal quotes no value.
    pub fn database(&self) -> Option<Result<tokio_postgres::Config, String>> {
        // The driver knows only `require`, under which we verify the chain and the name.
        let url = (self.url.as_ref()?.reveal())
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let expected = "expected postgres://user:password@host:port/database";
        Some(match url.parse::<tokio_postgres::Config>() {
            _ if !url.starts_with("postgres://") && !url.starts_with("postgresql://") => {
                Err(expected.into())
            }
            Ok(config) if config.get_hosts().is_empty() => Err(format!("{expected}, with a host")),
            // The parser takes the first @ for the end of the password.
            Ok(_)
                if url
                    .split('?')
                    .next()
                    .is_some_and(|it| it.matches('@').count() > 1) =>
            {
                Err("expected one @; write one in the password as %40".into())
            }
            Ok(config) => Ok(config),
            Err(error) => Err(match std::error::Error::source(&error) {
                Some(cause) if cause.to_string().contains("`ssl") => {
                    format!("{cause}; certificates and keys are named in store.tls")
                }
                Some(cause) => format!("{expected}: {cause}"),
                None => expected.into(),
            }),
        })
    }

    pub(super) fn check(&self, faults: &mut Faults) {
        faults.require(
            self.path.file_name().is_some(),
            "store.path",
            "expected the path of a file",
        );
        if let Some(Err(reason)) = self.database() {
            faults.add("store.url", reason);
        }
        // It becomes a name in SQL, where no parameter can stand.
        let is_plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
        faults.require(
            (1..=63).contains(&self.schema.len()) && self.schema.bytes().all(is_plain),
            "store.schema",
            "expected 1 to 63 lower-case letters, digits and underscores",
        );
        faults.require(
            (2..=1000).contains(&self.connections),
            "store.connections",
            "expected 2 to 1000",
        );
        self.tls.check("store.tls", faults);
    }
}
