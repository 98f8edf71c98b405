//! The part of the configuration that is beyond [`Config`].

use holdfast_rib_core::Steering;

use crate::edit::{Editor, OpenBlock};
use crate::{Config, ConfigError, Warning};

/// [`Config::parse`] and [`Config::edited`] take these commands for another daemon's, or refuse them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Services {
    /// `agentx`: the SNMP sub-agent.
    pub agentx: bool,
    /// Policy routing, label switching and SRv6.
    pub steering: Steering,
}

impl Services {
    /// [`Config::running_config`], with these too.
    pub fn running_config(&self, config: &Config) -> String {
        let (mut writer, mut text) = (crate::running::Writer::default(), String::new());
        writer.services = self.clone();
        while writer.next_chunk(config, &mut text) {}
        text
    }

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
