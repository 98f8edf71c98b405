//! A daemon's command line, which also writes the flags' part of its man page.

use std::{io, process};

use clap::{Arg, ArgAction, Parser};

/// For `scripts/build-deb.sh`, and so not in the help.
const MAN_OPTIONS: &str = "print-man-options";

/// Like [`Parser::parse`], it ends the process on a mistake or after printing what was asked for.
pub fn parse_arguments<A: Parser>() -> A {
    let flag = Arg::new(MAN_OPTIONS).long(MAN_OPTIONS).hide(true);
    let matches = A::command()
        .arg(flag.action(ArgAction::SetTrue))
        .get_matches();
    if matches.get_flag(MAN_OPTIONS) {
        let page = clap_mangen::Man::new(A::command());
        if let Err(error) = page.render_options_section(&mut io::stdout()) {
            clap::Error::from(error).exit();
        }
        process::exit(0);
    }
    A::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}
