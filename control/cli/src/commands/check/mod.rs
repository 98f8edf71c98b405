//! `holdfast check`: the dataplane's routes against Linux's or `holdfast-rib`'s.
//!
//! Each side's routes are reduced to what they do with a packet, so ids, metrics, protocols and
//! the order of paths count for nothing. The other side is read into memory, and the dataplane's
//! listing streams past it.

mod dataplane;
mod forwarding;
mod kernel;
mod namespace;
mod print;
mod rib;
mod scope;
mod settle;

use std::io;
use std::os::unix::net::UnixStream;

use holdfast_api::{Request, Status};
use holdfast_fpm::TableId;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::syntax::{Words, abbreviates, is_any};
use scope::Scope;

pub fn run(mut words: Words, context: Context) -> Result {
    let mut scope = Scope {
        family: words.family,
        ..Scope::default()
    };
    let mut wants_rib = None;
    while let Some(word) = words.next() {
        match word {
            _ if is_any(word, &["kernel", "linux"]) => wants_rib = Some(false),
            _ if abbreviates(word, "rib") => wants_rib = Some(true),
            _ if abbreviates(word, "table") => {
                let table = (!words.take_if("all")).then(|| words.table()).transpose()?;
                scope.table = table.filter(|&table| table != TableId(0));
            }
            _ => return Err(Error::unknown_verb(word, "check")),
        }
    }
    if scope.table == Some(TableId::LOCAL) {
        return Err(Error::wrong("local", "that table is not compared"));
    }
    // A missing daemon should be named before a full table has been read.
    context.daemon.one::<Status>(Request::Status)?;

    let run_dir = &context.options.run_dir;
    let rib_runs = || UnixStream::connect(run_dir.join(holdfast_rib_api::SOCKET_NAME)).is_ok();
    let asks_linux = !wants_rib.unwrap_or_else(rib_runs);
    let against = if asks_linux { "kernel" } else { "rib" };
    let linux = asks_linux.then(|| namespace::socket_beside_daemon(run_dir));
    let linux = linux.transpose().map_err(unreadable)?;
    let outcome = settle::settle(&scope, |scope| {
        let theirs = match &linux {
            Some(linux) => kernel::routes(linux, scope).map_err(unreadable)?,
            None => rib::routes(context.rib, scope)?,
        };
        dataplane::compare(context.daemon, scope, theirs)
    })?;
    match context.options.json {
        true => print::json(context.output, against, &outcome, context.options.pretty)?,
        false => print::text(context.output, against, &outcome)?,
    }
    match outcome.differences.is_empty() {
        true => Ok(()),
        false => Err(Error::input(format!(
            "the dataplane differs from the {against}"
        ))),
    }
}

fn unreadable(cause: io::Error) -> Error {
    Error::refused(format!("cannot read Linux's routes: {cause}"))
}
