//! The life of the daemon: settings, log, ports, signals, drain.

pub mod assembly;
mod guard;
mod link;
mod listener;
pub mod log;
mod refusal;
mod reload;
mod rules;
mod running;
mod stream;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};

pub use self::running::{Server, StartError};
use crate::config::load::load;
use crate::config::server::is_loopback;
use crate::config::{Faults, Settings};

/// The exit code for settings that cannot be used.
const BAD_SETTINGS: u8 = 2;

/// Runs the daemon until SIGTERM or SIGINT.
pub fn serve(config_file: Option<PathBuf>) -> ExitCode {
    let settings = match load(config_file.as_deref()) {
        Ok(settings) => settings,
        Err(faults) => {
            eprintln!("{faults}");
            return ExitCode::from(BAD_SETTINGS);
        }
    };
    log::start(settings.log);
    let outcome = tokio::runtime::Runtime::new()
        .map_err(Box::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(run(settings, config_file.as_deref()));
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
            outcome
        });
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if let Some(StartError::Settings(faults)) = error.downcast_ref() {
        eprintln!("{faults}");
        return ExitCode::from(BAD_SETTINGS);
    }
    tracing::error!(%error, "cannot go on");
    ExitCode::FAILURE
}

/// What is wrong with the certificates, keys and key set that the settings name.
pub fn check_files(settings: &Settings) -> Faults {
    rules::Rules::new(Arc::new(settings.clone()), None)
        .err()
        .unwrap_or_default()
}

async fn run(settings: Settings, config_file: Option<&Path>) -> Result<(), Box<dyn Error>> {
    // First of all, since any of the three would otherwise kill a daemon that is starting.
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut told_to_stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };

    warn_of_open_doors(&settings);
    // The usual soft limit, 1024, would come long before `limits.connections`.
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(open_files) => tracing::debug!(open_files, "raised the limit of open files"),
        Err(error) => tracing::warn!(%error, "cannot raise the limit of open files"),
    }
    let server = tokio::select! {
        started = Server::start(settings) => started?,
        () = told_to_stop() => return Ok(()),
    };
    tracing::info!(
        server = %server.server,
        internal = %server.internal,
        version = env!("CARGO_PKG_VERSION"),
        "ready"
    );
    loop {
        tokio::select! {
            _ = hang_up.recv() => server.reload(load(config_file)).await,
            () = told_to_stop() => break,
        }
    }
    tracing::info!("draining");
    tokio::select! {
        () = server.stop() => tracing::info!("stopped"),
        () = told_to_stop() => return Err("a second signal cut the drain short".into()),
    }
    Ok(())
}

/// What is allowed, but rarely meant.
fn warn_of_open_doors(settings: &Settings) {
    let (server, internal) = (&settings.server, &settings.internal);
    let is_required = settings.auth.is_required();
    if !is_loopback(server.listen) && !is_required {
        tracing::warn!(
            "auth.mode is \"none\": whoever reaches server.listen can act as any client"
        );
    }
    if !is_loopback(server.listen) && is_required && server.tls.is_none() {
        tracing::warn!("server.tls is not set: tokens travel in the clear unless a proxy adds TLS");
    }
    if !internal.is_closed() && (is_required || !is_loopback(internal.listen)) {
        tracing::warn!("internal.token is not set: whoever reaches internal.listen is an operator");
    }
}
