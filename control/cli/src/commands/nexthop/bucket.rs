//! `nexthop bucket show` and `nexthop bucket get`.

use holdfast_api::hardware::Mark;
use holdfast_api::{BucketFilter, BucketInfo, Request, record};

use super::selector::{Selector, find};
use crate::client::Dataplane;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Record, handover, path};
use crate::syntax::{Words, help};

pub fn show(words: Words, context: Context) -> Result {
    let allowed = [
        "id", "nhid", "dev", "vrf", "master", "groups", "fdb", "route", "index",
    ];
    list(&Selector::parse(words, &allowed)?, context)
}

pub fn get(words: Words, context: Context) -> Result {
    let mut selector = Selector::parse(words, &["id", "route", "index"])?;
    if selector.index.is_none() || (selector.id.is_none() && selector.route.is_none()) {
        return Err(Error::Usage(help::NEXTHOP.into()));
    }
    selector.family = None;
    list(&selector, context)
}

fn list(selector: &Selector, context: Context) -> Result {
    let filter = record!(BucketFilter {
        of: selector.tables(),
        nhid: selector.nhid,
        index: selector.index.map(u32::from),
        family: selector.family,
        dev: selector.dev.clone(),
        master: selector.master.clone(),
        vrf: selector.vrf.clone(),
    });
    let with_path = context.options.details || selector.route.is_some();
    let mut listed_any = false;
    let Context { daemon, output, .. } = context;
    let listed = daemon.each(Request::Buckets(filter), |bucket: BucketInfo| {
        listed_any = true;
        // Every bucket is a group's, so `groups` keeps all, and none is an fdb group's.
        if selector.fdb {
            return Ok(());
        }
        output.item(|record| print_bucket(record, &bucket, with_path))
    });
    match listed.map_err(|error| selector.naming_device(error, daemon)) {
        Err(error) if error.failure().is_none() => Err(error),
        Ok(()) if listed_any => Ok(()),
        nothing => explain_absence(selector, daemon).and(nothing),
    }
}

/// Fails as `ip` does if the group that was named has no such buckets.
fn explain_absence(selector: &Selector, daemon: &mut Dataplane) -> Result {
    let Some(id) = selector.id else { return Ok(()) };
    let Some(nexthop) = find(id, daemon)? else {
        return Err(Error::errno("No such file or directory"));
    };
    let table = nexthop.tables.iter().find(|it| it.mode != "mpath");
    let why = match (table, selector.index) {
        _ if nexthop.group.is_empty() => "Not a nexthop group",
        (None, _) if nexthop.held => "Nexthop group is waiting for a member",
        (None, _) => "Nexthop group not of type resilient",
        (Some(table), Some(index)) if u32::from(index) >= table.buckets => {
            "Bucket index out of bounds"
        }
        _ => return Ok(()),
    };
    Err(Error::refused(why))
}

fn print_bucket(record: &mut Record, bucket: &BucketInfo, with_path: bool) {
    record.optional("id", bucket.id);
    record.nested("bucket", |record| {
        record.field("index", bucket.index);
        record.seconds("idle_time", bucket.idle_time);
        record.optional("nhid", bucket.nhid);
    });
    let flags: &[_] = match bucket.mark {
        Some(Mark::Offloaded) => &["offload"],
        Some(Mark::Trapped) => &["trap"],
        Some(Mark::Failed) => &["offload_failed"],
        _ => &[],
    };
    record.words("flags", flags);
    if with_path || bucket.handover.is_some() || bucket.nhid.is_none() || record.is_json() {
        path::print(record, &bucket.path, None);
        record.text(if bucket.busy { "busy " } else { "" });
        record.json("busy", bucket.busy);
    }
    if let Some(it) = &bucket.handover {
        record.nested("handover", |record| handover::print_bucket(record, it));
    }
}
