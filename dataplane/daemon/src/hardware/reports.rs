//! Acts on what an agent says.

use holdfast_api::hardware::{Event, Proposal, Report};
use holdfast_fib::{Fib, TableHandle};

use super::describe::key_of;
use super::{Counter, Hardware, Subscriber};

impl Hardware {
    /// An `Err` says why a line could not be read as a report.
    pub fn handle_reports(&mut self, fib: &mut Fib, id: u64, reports: Vec<Result<Report, String>>) {
        self.follow(fib);
        let Some(mut subscriber) = self.subscribers.remove(&id) else {
            return;
        };
        let mut any_accepted = false;
        for report in reports {
            let count = report.and_then(|report| self.handle_report(fib, &subscriber, report));
            let count = count.unwrap_or_else(|message| {
                if subscriber.backlog.weight() < subscriber.limit {
                    subscriber.backlog.push(Event::Refused { message });
                    subscriber.wake.notify_one();
                }
                Counter::BadReports
            });
            any_accepted |= count == Counter::Accepted;
            self.counts[count as usize] += 1;
        }
        self.subscribers.insert(id, subscriber);
        // Move at once, since a flow may start on the bucket after the agent has found it idle.
        if any_accepted {
            fib.upkeep();
        }
    }

    fn handle_report(
        &mut self,
        fib: &mut Fib,
        subscriber: &Subscriber,
        report: Report,
    ) -> Result<Counter, String> {
        if !subscriber.wants.agent {
            return Err("only a subscription with \"agent\" can report".into());
        }
        let table_of = |id| subscriber.feed.as_ref()?.sent.table(id);
        let mut answer = |it: Proposal, accept| {
            table_of(it.table).is_some_and(|(table, _)| fib.answer(table, it.index, it.id, accept))
        };
        let no_marks = "only a subscription with \"marks\" can mark";
        let (is_current, count) = match report {
            Report::Accept(proposal) => (answer(proposal, true), Counter::Accepted),
            Report::Veto(proposal) => (answer(proposal, false), Counter::Vetoed),
            Report::Activity {
                table,
                size,
                buckets,
            } => {
                check_buckets(table, &buckets, size as usize)?;
                // While its snapshot is due or under way, hardware still forwards by the old one.
                let found = table_of(table).map(|(handle, _)| handle).or_else(|| {
                    let is_behind = subscriber.feed.as_ref().is_none_or(|it| !it.is_synced());
                    is_behind.then(|| fib.table_numbered(table))?
                });
                if let Some(handle) = found {
                    let feed = subscriber.feed.as_ref();
                    let is_trapped = |index| feed.is_some_and(|it| it.is_trapped(table, index));
                    note_activity(fib, handle, size, &buckets, is_trapped)?;
                }
                (found.is_some(), Counter::ActivityReports)
            }
            Report::MarkRoute { seq, to, mark } => {
                check_seq(subscriber, seq)?;
                let marks = self.marks.as_mut().ok_or(no_marks)?;
                let key = key_of(to).ok_or_else(|| format!("no route can be {to:?}"))?;
                let is_current = marks.mark_route(key, seq, mark, &mut self.replies);
                (is_current, Counter::Marks)
            }
            Report::MarkBuckets {
                seq,
                table,
                buckets,
                mark,
            } => {
                check_seq(subscriber, seq)?;
                let marks = self.marks.as_mut().ok_or(no_marks)?;
                if let (Some((_, size)), Some(buckets)) = (table_of(table), &buckets) {
                    check_buckets(table, buckets, size)?;
                }
                let is_current = marks.mark_buckets(table, buckets, seq, mark);
                (is_current, Counter::Marks)
            }
            _ => return Err("this holdfastd lacks that report".into()),
        };
        Ok(if is_current {
            count
        } else {
            Counter::OutdatedReports
        })
    }
}

/// A table that has grown since the agent looked has split each bucket. The workers have seen the
/// packets of a trapped bucket, so those must not stall its handover.
fn note_activity(
    fib: &mut Fib,
    table: TableHandle,
    size: u32,
    buckets: &[u32],
    is_trapped: impl Fn(u32) -> bool,
) -> Result<(), String> {
    let Some(now) = fib.table(table).map(|it| it.size()) else {
        return Ok(());
    };
    if !now.is_multiple_of(size) {
        return Err(format!(
            "table {} has {now} buckets, not {size}",
            table.serial()
        ));
    }
    let (factor, mut buckets) = (now / size, buckets.to_vec());
    buckets.sort_unstable();
    buckets.dedup();
    fib.note_activity(
        table,
        buckets
            .into_iter()
            .flat_map(|it| it * factor..(it + 1) * factor)
            .filter(|&index| !is_trapped(index)),
    );
    Ok(())
}

fn check_buckets(table: u64, buckets: &[u32], size: usize) -> Result<(), String> {
    match buckets.iter().find(|&&index| index as usize >= size) {
        Some(index) => Err(format!("table {table} has no bucket {index}")),
        None => Ok(()),
    }
}

fn check_seq(subscriber: &Subscriber, seq: u64) -> Result<(), String> {
    match seq <= subscriber.backlog.last() {
        true => Ok(()),
        false => Err(format!("there has been no event {seq}")),
    }
}
