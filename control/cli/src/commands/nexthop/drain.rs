//! `nexthop drain`, `nexthop undrain` and `nexthop drain show`.

use std::time::{Duration, Instant};

use holdfast_api::{
    ClientError, DrainChange, DrainInfo, DrainOrder, DrainRequest, DrainState, FailureKind,
    Request, record,
};

use super::selector::parse_member;
use crate::client::{Dataplane, unexpected};
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::output::{Record, handover};
use crate::syntax::{Words, abbreviates, is_show};

const PAUSE: Duration = Duration::from_millis(200);
/// A wait outlasts a restart of holdfastd that takes no longer than this.
const LONGEST_RESTART: Duration = Duration::from_secs(60);
const LONGEST_WAIT: f64 = u32::MAX as f64;

fn with_gateway(order: DrainOrder) -> Result<DrainOrder> {
    let missing = || Error::Usage("Error: say which member, with \"via GATEWAY\".".into());
    order.gateway.map(|_| order).ok_or_else(missing)
}

pub fn run(mut words: Words, mut context: Context) -> Result {
    if words.peek().is_some_and(|verb| !is_show(verb)) {
        return drain(words, context);
    }
    words.next();
    let filter = parse_member(words, &["via", "dev", "route"], |_, _| Ok(()))?;
    context.list(Request::Drains(filter), |_| true, handover::print_drain)
}

fn drain(words: Words, context: Context) -> Result {
    let (mut force, mut wait) = (false, None);
    let keywords = ["via", "dev", "route", "wait", "force"];
    let order = with_gateway(parse_member(words, &keywords, |keyword, words| {
        let is_keyword = |word| keywords.iter().any(|it| abbreviates(word, it));
        let seconds = |word: &str| {
            word.parse()
                .ok()
                .filter(|it| (0.0..=LONGEST_WAIT).contains(it))
        };
        match keyword {
            "force" => force = true,
            _ if words.peek().is_none_or(is_keyword) => wait = Some(LONGEST_WAIT),
            _ => wait = Some(words.parsed("give a number of seconds to wait", seconds)?),
        }
        Ok(())
    })?)?;
    let request = Request::Drain(record!(DrainRequest {
        order: order.clone(),
        force
    }));
    let mut change: DrainChange =
        context
            .daemon
            .one(request)
            .map_err(|error| match error.failure() {
                Some(FailureKind::NotFound) => Error::Refused(format!(
                    "{error}. To drain it before it is announced, add \"force\"."
                )),
                _ => error.naming_device(order.dev.as_deref()),
            })?;
    let mut drain = change.in_force.pop().ok_or_else(unexpected)?;
    warn_if_unsaved(&change);
    if drain.without_handover > 0 && drain.held_buckets > 0 {
        complain(format_args!(
            "Warning: {} of its tables have no handover, so it gets new flows there until each \
             busy bucket falls idle or the unbalanced timer moves it. See \"handover\" in [policy].",
            drain.without_handover
        ));
    }
    match wait {
        Some(seconds) => drain = wait_until_empty(drain, seconds, context.daemon)?,
        None if drain.state == DrainState::LastMember => {
            complain(format_args!("Warning: {}.", why_it_keeps_traffic(&drain)));
        }
        None => {}
    }
    context.output.object(|record| {
        handover::print_drain(record, &drain);
        record.json("saved", change.unsaved.is_none());
    })
}

fn warn_if_unsaved(change: &DrainChange) {
    if let Some(cause) = &change.unsaved {
        complain(format_args!(
            "Warning: this may not outlast a restart of holdfastd: {cause}."
        ));
    }
}

fn why_it_keeps_traffic(drain: &DrainInfo) -> String {
    let route = drain
        .last_member_of
        .map_or("a route".into(), |it| it.to_string());
    let more = match drain.last_member_in {
        ..=1 => String::new(),
        tables => format!(" and in {} more tables", tables - 1),
    };
    format!("it is the last member of {route}{more}, so it keeps that traffic")
}

fn wait_until_empty(
    mut drain: DrainInfo,
    seconds: f64,
    daemon: &mut Dataplane,
) -> Result<DrainInfo> {
    let mut answered_at = Instant::now();
    let deadline = answered_at + Duration::from_secs_f64(seconds);
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        match drain.state {
            DrainState::Drained => return Ok(drain),
            DrainState::LastMember => {
                let why = why_it_keeps_traffic(&drain);
                return Err(Error::refused(format!("{why}. The drain stays in force")));
            }
            _ if left.is_zero() => {
                return Err(Error::input(format!(
                    "after {seconds} s it still has {} buckets, {} more that are learning its \
                     flows, and {} pins. The drain stays in force",
                    drain.held_buckets, drain.learning_buckets, drain.pins
                )));
            }
            _ => std::thread::sleep(PAUSE.min(left)),
        }
        match daemon.all::<DrainInfo>(Request::Drains(drain.order.clone())) {
            Ok(drains) => {
                let same = drains.into_iter().find(|it| it.order == drain.order);
                drain = same.ok_or_else(|| Error::refused("the drain is no longer in force"))?;
                answered_at = Instant::now();
            }
            Err(Error::Daemon(ClientError::Connect { .. } | ClientError::Io(_)))
                if answered_at.elapsed() < LONGEST_RESTART && Instant::now() < deadline => {}
            Err(error) => return Err(error),
        }
    }
}

pub fn undrain(words: Words, context: Context) -> Result {
    let order = with_gateway(parse_member(
        words,
        &["via", "dev", "route"],
        |_, _| Ok(()),
    )?)?;
    let change: DrainChange = context.daemon.one(Request::Undrain(order))?;
    warn_if_unsaved(&change);
    for wider in &change.in_force {
        let mut text = Record::new(false);
        handover::print_order(&mut text, &wider.order);
        if let Record::Text(text) = text {
            complain(format_args!(
                "Warning: the wider drain {text}stays in force."
            ));
        }
    }
    context.output.nothing_more()
}
