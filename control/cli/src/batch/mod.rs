//! Runs commands from a file or standard input, each as soon as its line is complete.

mod pipeline;
mod script;

use std::fs::File;
use std::io::{self, Read};

use holdfast_rib_api::PIPELINE_DEPTH;

use crate::client::{Dataplane, Rib};
use crate::commands::{self, route};
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::output::Output;
use crate::syntax::{Action, Options, Words};
use pipeline::{Pipeline, Sent};
use script::Script;

pub fn run(name: &str, options: &Options, daemon: &mut Dataplane, rib: &mut Rib) -> Result {
    let unreadable =
        |error| Error::Input(format!("Cannot open file \"{name}\" for reading: {error}"));
    let source: Box<dyn Read> = match name {
        "-" => Box::new(io::stdin()),
        path => Box::new(File::open(path).map_err(unreadable)?),
    };
    let mut script = Script::new(source).map_err(unreadable)?;
    let mut batch = Batch {
        name,
        options,
        daemon,
        rib,
        pipeline: Pipeline::default(),
        outcome: Ok(()),
    };
    loop {
        if !script.has_command_ready() {
            batch.collect(0)?;
        }
        match script.next_command() {
            Ok(Some(line)) => batch.run_line(&line, script.line_number)?,
            Ok(None) => return batch.collect(0).and(batch.outcome),
            Err(error) => {
                batch.collect(0)?;
                let line = script.line_number;
                return Err(Error::Input(format!("Cannot read {name}:{line}: {error}")));
            }
        }
    }
}

/// An error from any of its methods ends the batch.
struct Batch<'a> {
    name: &'a str,
    options: &'a Options,
    daemon: &'a mut Dataplane,
    rib: &'a mut Rib,
    pipeline: Pipeline,
    outcome: Result,
}

impl Batch<'_> {
    /// A line may start with options of its own, such as `-6`.
    fn run_line(&mut self, line: &str, line_number: usize) -> Result {
        let Some(arguments) = shlex::split(line) else {
            let error = Error::Usage("Error: a quoted string has no end.".into());
            return self.fail(line_number, self.options.json, error);
        };
        if arguments.is_empty() {
            return Ok(());
        }
        let mut words = Words::new(&arguments, None);
        let mut options = self.options.clone();
        let action = match options.parse(&mut words) {
            Ok(_) if options.run_dir.as_os_str() != self.options.run_dir.as_os_str() => {
                let error = Error::wrong("--run-dir", "a batch talks to one daemon");
                return self.fail(line_number, options.json, error);
            }
            Ok(action) => action,
            Err(error) => return self.fail(line_number, options.json, error),
        };
        if let Action::Command = action
            && let Some(request) = route::as_change(words.clone().with_family(options.family))
            && Pipeline::admits(&request, self.options.force)
        {
            return self.send_ahead(Sent {
                line_number,
                json: options.json,
                request,
            });
        }
        self.collect(0)?;
        let mut output = Output::for_batch(&options);
        let context = Context {
            options: &options,
            daemon: self.daemon,
            rib: self.rib,
            output: &mut output,
        };
        let result = commands::execute(action, words, context);
        self.conclude(line_number, output.finish(result))
    }

    fn send_ahead(&mut self, change: Sent) -> Result {
        if self.pipeline.is_full() {
            // The other half keeps the RIB busy meanwhile.
            self.collect(PIPELINE_DEPTH / 2)?;
        }
        let (line_number, json) = (change.line_number, change.json);
        let begun = self.rib.begin_change(self.daemon);
        match begun.and_then(|()| self.pipeline.send(change, self.rib)) {
            Ok(()) => Ok(()),
            Err(error) => self.fail(line_number, json, error),
        }
    }

    /// Reports on the oldest changes, until only `keep` are unanswered.
    fn collect(&mut self, mut keep: usize) -> Result {
        while let Some((change, outcome)) = self.pipeline.next_outcome(keep, self.rib) {
            if let Err(Error::Rib(_)) = outcome {
                // The rest went with the connection, and must not take the next one's answers.
                keep = 0;
            }
            self.answer(change.line_number, change.json, outcome)?;
        }
        Ok(())
    }

    /// Reports a line that could not be run, after those before it.
    fn fail(&mut self, line_number: usize, json: bool, error: Error) -> Result {
        self.collect(0)?;
        self.answer(line_number, json, Err(error))
    }

    /// For a command whose whole answer is its outcome.
    fn answer(&mut self, line_number: usize, json: bool, mut outcome: Result) -> Result {
        if json {
            let options = Options {
                json,
                ..self.options.clone()
            };
            outcome = Output::for_batch(&options).finish(outcome);
        }
        self.conclude(line_number, outcome)
    }

    fn conclude(&mut self, line_number: usize, result: Result) -> Result {
        match result {
            Ok(()) | Err(Error::Output(_)) => result,
            Err(error) => {
                error.report();
                complain(format_args!("Command failed {}:{line_number}", self.name));
                self.outcome = Err(Error::Batch);
                match self.options.force {
                    true => Ok(()),
                    false => self.pipeline.take_back(self.rib).and(Err(Error::Batch)),
                }
            }
        }
    }
}
