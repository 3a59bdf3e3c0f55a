//! `<schedule>` (TS-0001, 9.6.9).

use serde::{Deserialize, Serialize};

use crate::api::onem2m::syntax::{Attributes, Code, Result};
use crate::delivery::Schedule;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Timetable {
    /// Absent only until the create has been read.
    #[serde(rename = "se")]
    element: Option<Element>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Element {
    #[serde(rename = "sce")]
    entries: Schedule,
}

impl Timetable {
    /// The only name that a schedule has under a subscription.
    pub const NAME_UNDER_SUBSCRIPTION: &str = "notificationSchedule";

    pub(super) fn read(&mut self, attributes: &mut Attributes) -> Result<()> {
        if attributes.peek("nco").is_some() {
            return Err(Code::ContentsUnacceptable.because("nco: only for a schedule of a node"));
        }
        attributes.required("se", &mut self.element)
    }

    pub fn schedule(&self) -> Option<&Schedule> {
        self.element.as_ref().map(|element| &element.entries)
    }
}
