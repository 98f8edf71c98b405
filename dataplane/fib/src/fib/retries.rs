//! Updates that found no room for a bucket table, and are tried again when there may be some.
//!
//! Meanwhile a route forwards as it did, even if the RIB deletes its old group.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use holdfast_fpm::{NexthopId, Target};

use super::Fib;
use crate::{Destination, Details, Refusal};

/// Bounds the time for which one step keeps the writer from updates.
const ROUTES_A_STEP: usize = 4096;

#[derive(Default)]
pub(super) struct Retries {
    pub routes: BTreeMap<Destination, (Target, Details)>,
    pub ids: BTreeSet<NexthopId>,
    /// The room that there was when the last pass began, unless more has been refused since.
    tried_with: Option<Room>,
    /// Where the present pass goes on.
    next: Option<Destination>,
}

/// The limit on buckets, and the buckets and members in use.
type Room = (u64, u32, usize);

impl Retries {
    pub fn note_route(&mut self, refusal: &Refusal, to: Destination, update: (&Target, Details)) {
        if refusal.may_pass() {
            self.routes.insert(to, (update.0.clone(), update.1));
            self.tried_with = None;
        }
    }

    pub fn note_id(&mut self, refusal: &Refusal, id: NexthopId) {
        if refusal.may_pass() {
            self.ids.insert(id);
            self.tried_with = None;
        }
    }

    pub fn len(&self) -> usize {
        self.routes.len() + self.ids.len()
    }
}

impl Fib {
    /// A refusal was counted the first time, and is not counted again.
    pub(super) fn retry_step(&mut self) {
        let (resources, retries) = (&self.groups.resources, &mut self.retries);
        let store = &resources.store;
        let room = (
            resources.limits.bucket_memory,
            store.buckets.in_use(),
            store.members.in_use(),
        );
        if retries.next.is_none() {
            if retries.len() == 0 || retries.tried_with.replace(room) == Some(room) {
                return;
            }
            self.retry_ids();
            self.convert_whole_tables();
            self.retries.next = self.retries.routes.keys().next().copied();
        }
        let Some(from) = self.retries.next else {
            return;
        };
        let mut waiting = self.retries.routes.range(from..);
        let step = waiting.by_ref().take(ROUTES_A_STEP);
        let step = Vec::from_iter(step.map(|(&to, update)| (to, update.clone())));
        self.retries.next = waiting.next().map(|(&to, _)| to);
        for (to, (target, details)) in step {
            self.retry_route(to, &target, details);
        }
    }

    fn retry_route(&mut self, to: Destination, target: &Target, details: Details) {
        let result = match to {
            Destination::Prefix(key) => self.try_route(&key, target, details),
            Destination::Label(_) => self.try_label_route(&to, target, details),
        };
        if result.is_ok() {
            self.retries.routes.remove(&to);
        }
    }

    fn retry_ids(&mut self) {
        let (objects, groups) = (&self.objects, &mut self.groups);
        let is_refused = |&id: &NexthopId| {
            objects
                .spec(id)
                .is_some_and(|it| groups.define(id, it).is_err())
        };
        self.retries.ids.retain(is_refused);
    }

    /// A table needs no copy if all its routes wait to make the same move.
    fn convert_whole_tables(&mut self) {
        let mut moves: HashMap<_, Vec<_>> = HashMap::default();
        for (to, (target, _)) in &self.retries.routes {
            if let Some(route) = self.routes.get(to) {
                let table = self.groups.table_of(route.leaf).header.key;
                moves.entry((table, target.clone())).or_default().push(*to);
            }
        }
        for ((table, target), routes) in moves {
            let policies = &self.groups.policies;
            let policy = policies.for_route(&routes[0]);
            let agree = routes.iter().all(|it| policies.for_route(it) == policy);
            let Some(path_list) = agree.then(|| self.path_list_for(&target)).flatten() else {
                continue;
            };
            if !self
                .groups
                .convert(table, (path_list, policy), routes.len() as u64)
            {
                self.groups.remove_path_list_if_unused(path_list);
                continue;
            }
            for to in routes {
                self.retry_route(to, &target, self.retries.routes[&to].1);
            }
        }
    }
}
