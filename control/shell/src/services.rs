//! The part of the configuration that switches services on, and has no bearing on routes.

use crate::edit::{Editor, OpenBlock};
use crate::{Config, ConfigError, Warning};

/// [`Config::parse`] and [`Config::edited`] take these commands for another daemon's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Services {
    /// `agentx`: the SNMP sub-agent.
    pub agentx: bool,
}

impl Services {
    /// [`Config::parse`], which on success also applies the file's commands to these.
    pub fn parse(
        &mut self,
        name: &str,
        bytes: &[u8],
    ) -> Result<(Config, Vec<Warning>), ConfigError> {
        let editor = Editor::new(Config::default(), Some(name));
        editor.serving(self).run_file(name, bytes)
    }

    /// [`Config::edited_in`], which on success also applies the commands to these.
    pub fn edit(
        &mut self,
        config: &Config,
        block: &mut OpenBlock,
        lines: &str,
    ) -> Result<(Config, Vec<Warning>), ConfigError> {
        let editor = Editor::new(config.clone(), None);
        editor.serving(self).run(lines, block)
    }
}
