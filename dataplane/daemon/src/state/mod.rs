use crate::{config::Config, daemon::Daemon};
pub fn load(_: &mut Config) -> Option<()> { None }
pub async fn resume(_: &Daemon, _: Option<()>) -> anyhow::Result<()> { Ok(()) }
pub async fn finish(_: &Daemon) {}
