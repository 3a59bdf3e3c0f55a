//! The subscription resource of the T8 MonitoringEvent API.
