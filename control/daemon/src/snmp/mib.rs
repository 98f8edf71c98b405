//! Get, GetNext and GetBulk over the objects that are served.

use holdfast_rib_core::Rib;

use super::pdu::{Oid, Range, Value};
use super::rows::Table;

const IP_FORWARD: [u32; 8] = [1, 3, 6, 1, 2, 1, 4, 24];
/// A GetBulk begins no further repetition once it has this many answers.
const MAX_BULK: usize = 512;

#[derive(Clone, Copy)]
enum Object {
    Count(Table),
    Column(Table, u32),
}

/// Each table, with the numbers of its count and of itself under `ipForward`.
const TABLES: [(Table, u32, u32); 2] = [(Table::Ip, 3, 4), (Table::Inet, 6, 7)];

fn under_ip_forward(parts: &[u32]) -> Oid {
    [&IP_FORWARD, parts].concat()
}

/// The longest registration wins before priority counts, and snmpd has one for a count's instance.
pub fn subtrees() -> impl Iterator<Item = Oid> {
    let of_table = |(_, count, rows)| [&[count, 0][..], &[rows]].map(under_ip_forward);
    TABLES.into_iter().flat_map(of_table)
}

/// In the order of their OIDs.
fn objects() -> impl Iterator<Item = (Oid, Object)> {
    TABLES.into_iter().flat_map(|(table, count, rows)| {
        let column = move |it| (under_ip_forward(&[rows, 1, it]), Object::Column(table, it));
        let count = (under_ip_forward(&[count]), Object::Count(table));
        std::iter::once(count).chain(table.columns().map(column))
    })
}

impl Object {
    /// The first instance above `from`, or equal to it if `inclusive`.
    fn seek(self, rib: &Rib, from: &[u32], inclusive: bool) -> Option<(Oid, Value)> {
        match self {
            Self::Count(table) => (from.is_empty() || inclusive && from == [0]).then(|| {
                let count = table.count(rib).try_into().unwrap_or(u32::MAX);
                (vec![0], Value::Gauge(count))
            }),
            Self::Column(table, column) => {
                let row = table.seek(rib, from, inclusive)?;
                let value = table.cell(&row, column);
                Some((row.index, value))
            }
        }
    }
}

pub fn get(rib: &Rib, range: &Range) -> (Oid, Value) {
    let value = objects().find_map(|(oid, object)| {
        let instance = range.start.strip_prefix(&oid[..])?;
        let found = object
            .seek(rib, instance, true)
            .filter(|it| it.0 == instance);
        Some(found.map_or(Value::NoSuchInstance, |it| it.1))
    });
    (range.start.clone(), value.unwrap_or(Value::NoSuchObject))
}

pub fn get_next(rib: &Rib, range: &Range) -> (Oid, Value) {
    let is_in_range = |oid: &Oid| range.end.is_empty() || *oid < range.end;
    let mut objects = objects().take_while(|(oid, _)| is_in_range(oid));
    let next = objects.find_map(|(oid, object)| {
        let from = match range.start.strip_prefix(&oid[..]) {
            Some(instance) => instance,
            None if range.start < oid => &[],
            None => return None,
        };
        let (instance, value) = object.seek(rib, from, range.includes_start)?;
        Some(([oid, instance].concat(), value))
    });
    let next = next.filter(|(oid, _)| is_in_range(oid));
    next.unwrap_or_else(|| (range.start.clone(), Value::EndOfMibView))
}

pub fn get_bulk(rib: &Rib, mut ranges: Vec<Range>, once: u16, times: u16) -> Vec<(Oid, Value)> {
    let mut repeated = ranges.split_off(ranges.len().min(once.into()));
    let mut answers: Vec<_> = ranges.iter().map(|range| get_next(rib, range)).collect();
    for _ in 0..times {
        let mut has_more = false;
        for range in &mut repeated {
            let (oid, value) = get_next(rib, range);
            if value != Value::EndOfMibView {
                (range.start, range.includes_start, has_more) = (oid.clone(), false, true);
            }
            answers.push((oid, value));
        }
        if !has_more || answers.len() >= MAX_BULK {
            break;
        }
    }
    answers
}
