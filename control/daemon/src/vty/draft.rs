//! A vtysh's configuration commands. Typed ones apply at once, and a file's at its end, so that no
//! route is filtered by half a route map.

use holdfast_rib_shell::{Config, ConfigError, OpenBlock};

use crate::configure::Configurator;

/// The warnings, or why nothing was done.
type Outcome = Result<Vec<String>, String>;

/// As for a request on the control socket. A longer file is applied in parts.
const MAX_HELD: usize = 64 << 20;

#[derive(Default)]
pub struct Draft {
    block: OpenBlock,
    file: Option<File>,
}

/// The lines are checked against a copy. They are then run again on the daemon's configuration,
/// which someone else may have changed meanwhile.
struct File {
    first_block: OpenBlock,
    lines: String,
    config: Config,
}

impl Draft {
    pub fn start_file(&mut self, configurator: &Configurator) -> Outcome {
        let outcome = self.end_file(configurator);
        self.file = Some(File {
            first_block: self.block.clone(),
            lines: String::new(),
            config: configurator.running().clone(),
        });
        outcome
    }

    pub fn end_file(&mut self, configurator: &Configurator) -> Outcome {
        let Some(mut file) = self.file.take() else {
            return Ok(Vec::new());
        };
        let applied = apply(configurator, &mut file.first_block, &file.lines);
        // Each line's warnings were given as it came.
        applied.map(|it| it.refusals).map_err(|error| error.cause)
    }

    pub fn edit(&mut self, configurator: &Configurator, line: &str) -> Outcome {
        let edited = match &mut self.file {
            None => apply(configurator, &mut self.block, line).map(|it| [it.warnings, it.refusals]),
            Some(file) => {
                let edited = file.config.edited_in(&mut self.block, line);
                edited.map(|(config, warnings)| {
                    file.config = config;
                    file.lines.extend([line, "\n"]);
                    [warnings.into_iter().map(|it| it.0.cause).collect(), vec![]]
                })
            }
        };
        let mut notes = match edited {
            Ok(notes) => notes.concat(),
            Err(error) if is_for_others(&error) => Vec::new(),
            Err(error) => return Err(error.cause),
        };
        let held = self.file.as_ref().map_or(0, |file| file.lines.len());
        if held > MAX_HELD {
            notes.extend(self.start_file(configurator)?);
        }
        Ok(notes)
    }
}

/// A refusal would keep these from the other daemons: their own commands, and the removal of what
/// only they have.
fn is_for_others(error: &ConfigError) -> bool {
    let cause = &error.cause;
    let is_absent = cause.contains("there is no such") && !cause.contains("no such address");
    is_absent || cause.ends_with("is not a command of the RIB")
}

struct Applied {
    warnings: Vec<String>,
    /// Linux's.
    refusals: Vec<String>,
}

fn apply(
    configurator: &Configurator,
    block: &mut OpenBlock,
    lines: &str,
) -> Result<Applied, ConfigError> {
    let (config, warnings) = configurator.running().edited_in(block, lines)?;
    let is_same = config == *configurator.running();
    Ok(Applied {
        warnings: warnings.into_iter().map(|it| it.0.cause).collect(),
        refusals: match is_same {
            true => Vec::new(),
            false => configurator.apply(config),
        },
    })
}
