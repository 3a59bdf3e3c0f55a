//! `notifd health`, for images that have no HTTP client.

use super::remote::Internal;
use super::{Failure, print};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    internal: Internal,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let (remote, root) = arguments.internal.resolve()?;
    let answer = remote.get(&format!("{root}/readyz")).await?;
    answer.success()?;
    print("ready")
}
