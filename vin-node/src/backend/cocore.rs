//! `--backend cocore`.

use super::Backend;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {}

pub(super) async fn start(options: &super::Options) -> anyhow::Result<Box<dyn Backend>> {
    anyhow::bail!("{:?}", options.cocore)
}
