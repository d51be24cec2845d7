//! The targets for what comes from the user's own machine.

use super::{NOW, node};
use crate::daemon::{Request, Response, Settings, parse_address};
use crate::protocol::endpoint::EndpointCommand;
use crate::protocol::error::Result;
use crate::protocol::text::{decode, is_deceptive, printable};

/// The input as a line on the control socket, in either direction.
pub fn control(input: &[u8]) {
    if let Ok(response) = serde_json::from_slice::<Result<Response>>(input) {
        serde_json::to_string(&response).unwrap();
    }
    let Ok(request) = serde_json::from_slice::<Request>(input) else { return };
    let again = serde_json::to_vec(&request).unwrap();
    assert!(serde_json::from_slice::<Request>(&again).is_ok());
    let command = match request {
        Request::Query(query) | Request::Watch(query) => return drop(node().query(NOW, &query)),
        Request::Offer { options, .. } | Request::OpenInbox { options, .. } => {
            return drop(options.check());
        }
        Request::Import(reply) => EndpointCommand::Import(reply),
        Request::Remove(device) => EndpointCommand::Remove(device),
        Request::Invite { name, approved } => {
            EndpointCommand::Invite { name: name.unwrap_or_default(), approved }
        }
        _ => return,
    };
    node().execute(NOW, command).ok();
}

/// The input as a typed address, and as `name=value` for a setting.
pub fn address(input: &[u8]) {
    let text = decode(input);
    assert!(!printable(&text).contains(is_deceptive));
    match parse_address(&text) {
        Ok(address) => drop(parse_address(&address.to_string())),
        Err(error) => {
            let meant =
                error.rsplit_once("did you mean ").and_then(|(_, rest)| rest.strip_suffix('?'));
            assert!(meant.is_none_or(|meant| parse_address(meant).is_ok()), "{error}");
        }
    }
    let (mut settings, (name, value)) =
        (Settings::default(), text.split_once('=').unwrap_or_default());
    if settings.set(name, value).is_ok() {
        settings.core();
    }
}

/// The input as a trace of uptimes.
#[cfg(feature = "lab")]
pub fn trace(input: &[u8]) {
    let Ok(trace) = crate::lab::Trace::parse(input) else { return };
    assert!(trace.devices() > 0 && trace.seconds().is_finite());
    assert!((0..trace.devices()).all(|device| !trace.is_on(device, trace.seconds())));
}
