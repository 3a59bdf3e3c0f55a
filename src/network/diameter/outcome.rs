//! Result codes (RFC 6733, 7.1; TS 29.336, 6.3.3).

use std::fmt;

use super::codec::{AvpError, Avps, Fault, Group};
use super::dictionary::{THREE_GPP, avp};

/// A code with its vendor, since 5001 of 3GPP is not 5001 of the base protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    vendor: u32,
    pub code: u32,
}

macro_rules! outcomes {
    ($($name:ident = $vendor:expr, $code:literal;)*) => {
        impl Outcome {
            $(pub const $name: Self = Self { vendor: $vendor, code: $code };)*
            const NAMES: &[(Self, &str)] = &[$((Self::$name, stringify!($name))),*];
        }
    };
}

outcomes! {
    SUCCESS = 0, 2001;
    COMMAND_UNSUPPORTED = 0, 3001;
    UNABLE_TO_DELIVER = 0, 3002;
    REALM_NOT_SERVED = 0, 3003;
    TOO_BUSY = 0, 3004;
    APPLICATION_UNSUPPORTED = 0, 3007;
    INVALID_HDR_BITS = 0, 3008;
    UNKNOWN_PEER = 0, 3010;
    OUT_OF_SPACE = 0, 4002;
    ELECTION_LOST = 0, 4003;
    AVP_UNSUPPORTED = 0, 5001;
    INVALID_AVP_VALUE = 0, 5004;
    MISSING_AVP = 0, 5005;
    NO_COMMON_APPLICATION = 0, 5010;
    UNSUPPORTED_VERSION = 0, 5011;
    UNABLE_TO_COMPLY = 0, 5012;
    INVALID_AVP_LENGTH = 0, 5014;
    INVALID_MESSAGE_LENGTH = 0, 5015;
    USER_UNKNOWN = THREE_GPP, 5001;
    ROAMING_NOT_ALLOWED = THREE_GPP, 5004;
    UNAUTHORIZED_REQUESTING_ENTITY = THREE_GPP, 5510;
    UNAUTHORIZED_SERVICE = THREE_GPP, 5511;
    REQUESTED_RANGE_IS_NOT_ALLOWED = THREE_GPP, 5512;
    CONFIGURATION_EVENT_STORAGE_NOT_SUCCESSFUL = THREE_GPP, 5513;
    CONFIGURATION_EVENT_NON_EXISTANT = THREE_GPP, 5514;
    SCEF_REFERENCE_ID_UNKNOWN = THREE_GPP, 5515;
}

impl Outcome {
    pub fn of_answer(answer: Group<'_>) -> Result<Self, AvpError> {
        let (vendor, code) = match answer.get::<Group>(avp::EXPERIMENTAL_RESULT)? {
            Some(result) => (
                result.get(avp::VENDOR_ID)?.unwrap_or(THREE_GPP),
                result.require(avp::EXPERIMENTAL_RESULT_CODE)?,
            ),
            None => (0, answer.require(avp::RESULT_CODE)?),
        };
        Ok(Self { vendor, code })
    }

    /// The result in a Service-Report (TS 29.336, 8.4), if it has one.
    pub fn of_service_report(report: Group<'_>) -> Result<Option<Self>, AvpError> {
        let result = report.within(avp::SERVICE_RESULT)?;
        let vendor = result.get(avp::VENDOR_ID)?.unwrap_or(0);
        let code = result.get(avp::SERVICE_RESULT_CODE)?;
        Ok(code.map(|code| Self { vendor, code }))
    }

    pub fn is_success(self) -> bool {
        self.code / 1000 == 2
    }

    /// Such an answer has the E bit (RFC 6733, 7.1.3).
    pub fn is_protocol_error(self) -> bool {
        self.vendor == 0 && self.code / 1000 == 3
    }

    pub fn avps(self) -> Avps {
        if self.vendor == 0 {
            return Avps::default().with(avp::RESULT_CODE, self.code);
        }
        let result = Avps::default()
            .with(avp::VENDOR_ID, self.vendor)
            .with(avp::EXPERIMENTAL_RESULT_CODE, self.code);
        Avps::default().with(avp::EXPERIMENTAL_RESULT, result)
    }
}

impl From<Fault> for Outcome {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Length => Self::INVALID_AVP_LENGTH,
            Fault::Value => Self::INVALID_AVP_VALUE,
            Fault::Missing => Self::MISSING_AVP,
            Fault::Unsupported => Self::AVP_UNSUPPORTED,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(known, _)| known == self) {
            Some((_, name)) => write!(formatter, "{} ({name})", self.code),
            None => write!(formatter, "{}", self.code),
        }
    }
}

/// What an answer says, beside what it repeats of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub outcome: Outcome,
    pub avps: Avps,
}

impl Reply {
    pub fn error(outcome: Outcome, reason: impl fmt::Display) -> Self {
        let avps = Avps::default().with(avp::ERROR_MESSAGE, reason.to_string().as_str());
        Self { outcome, avps }
    }
}

impl From<Outcome> for Reply {
    fn from(outcome: Outcome) -> Self {
        let avps = Avps::default();
        Self { outcome, avps }
    }
}

impl From<AvpError> for Reply {
    fn from(error: AvpError) -> Self {
        let mut reply = Self::error(error.fault.into(), &error);
        let failed = Avps::default().with(error.key, error.data.as_slice());
        reply.avps = reply.avps.with(avp::FAILED_AVP, failed);
        reply
    }
}
