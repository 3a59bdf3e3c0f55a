//! Whom a request or a report is about: the User-Identifier (TS 29.336, 6.4.2).

use serde::{Deserialize, Serialize};

use super::digits::{decode_number, encode_number};
use crate::model::{ExternalGroupId, ExternalId, Identity, Msisdn};
use crate::network::diameter::codec::{AvpError, Avps, Fault, Group};
use crate::network::diameter::dictionary::avp;
use crate::network::interface::Resource;

/// Type-Of-External-Identifier.
const GROUP: u32 = 1;

/// The name under which the HSS holds a configuration.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    ExternalId(ExternalId),
    Msisdn(Msisdn),
    Group(ExternalGroupId),
}

impl Target {
    /// A group overrides a device that is named with it (TS 23.682, 5.6.1.1).
    pub fn of(resource: Resource<'_>) -> Option<Self> {
        let (group, external_id, msisdn) = match resource {
            Resource::Monitoring(it) => (it.groups().first().copied(), &it.external_id, &it.msisdn),
            Resource::Parameters(it) => {
                (it.external_group_id.as_ref(), &it.external_id, &it.msisdn)
            }
        };
        (group.cloned().map(Self::Group))
            .or_else(|| external_id.clone().map(Self::ExternalId))
            .or_else(|| msisdn.clone().map(Self::Msisdn))
    }

    /// `None` for a group.
    pub fn device(&self) -> Option<Identity> {
        match self {
            Self::ExternalId(id) => Some(Identity::ExternalId(id.clone())),
            Self::Msisdn(number) => Some(Identity::Msisdn(number.clone())),
            Self::Group(_) => None,
        }
    }

    /// The same for a device and a group, since an HSS need not say which it means.
    pub fn key(&self) -> &str {
        match self {
            Self::ExternalId(id) => id,
            Self::Msisdn(number) => number.digits(),
            Self::Group(id) => id,
        }
    }

    pub fn user_identifier(&self) -> Avps {
        match self {
            Self::Group(id) => Avps::default()
                .with(avp::EXTERNAL_IDENTIFIER, &**id)
                .with(avp::TYPE_OF_EXTERNAL_IDENTIFIER, GROUP),
            _ => identifiers(self.device()),
        }
    }
}

/// With its reference, what the HSS needs to find a configuration again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub target: Target,
    /// The SCEF-ID under which it was made, which another node of a cluster may not share.
    pub scef: String,
}

/// The External-Identifiers and MSISDNs of some devices.
pub fn identifiers(devices: impl IntoIterator<Item = Identity>) -> Avps {
    let add = |avps: Avps, device| match device {
        Identity::ExternalId(id) => avps.with(avp::EXTERNAL_IDENTIFIER, &*id),
        Identity::Msisdn(number) => avps.with(avp::MSISDN, &encode_number(number.digits())[..]),
        _ => avps,
    };
    devices.into_iter().fold(Avps::default(), add)
}

/// A User-Identifier that a peer sent.
#[derive(Clone, Debug, Default)]
pub struct User<'a> {
    /// The external identifier first.
    pub names: Vec<Identity>,
    /// It tells the members of a group apart where nothing else does. It never enters a body.
    pub imsi: Option<&'a str>,
    pub is_group: bool,
}

impl<'a> User<'a> {
    /// The one among `avps`; nobody if there is none.
    pub fn read(avps: Group<'a>) -> Result<Self, AvpError> {
        let user = avps.within(avp::USER_IDENTIFIER)?;
        let mut names = Vec::new();
        if let Some(found) = user.named(avp::EXTERNAL_IDENTIFIER).next() {
            let id = found.value::<&str>()?.parse();
            names.push(Identity::ExternalId(
                id.map_err(|_| found.error(Fault::Value))?,
            ));
        }
        if let Some(found) = user.named(avp::MSISDN).next() {
            let number = decode_number(found.data).and_then(|digits| digits.parse().ok());
            names.push(Identity::Msisdn(
                number.ok_or_else(|| found.error(Fault::Value))?,
            ));
        }
        Ok(Self {
            names,
            imsi: user.get(avp::USER_NAME)?,
            is_group: user.get(avp::TYPE_OF_EXTERNAL_IDENTIFIER)? == Some(GROUP),
        })
    }

    /// Each of its names as a [`Target::key`].
    pub fn keys(&self) -> impl Iterator<Item = String> {
        self.names.iter().map(Identity::to_string)
    }
}
