//! A UDM over Nudm_EE and Nudm_PP.
