//! The writer: every change to the tables comes through here.

mod drains;
mod inspect;
mod interfaces;
mod labels;
mod outcomes;
mod own_routes;
mod pbr;
mod pins;
mod reload;
mod restore;
mod retries;
mod save;
mod table_view;
mod tunnel_source;
mod watch;

use std::io;

use foldhash::HashSet;
use holdfast_fpm::{Message, NexthopId, Offload, PolicyRule, RouteKey, TableId, Target};

use crate::groups::{Groups, PathListKey, Resources};
use crate::objects::Objects;
use crate::pbr::PolicyRules;
use crate::policy::{Policies, PolicyId};
use crate::routes::{Cursor, Routes};
use crate::shared::Store;
use crate::{
    Destination, Details, FibReader, LeafId, Limits, NextHop, PathListSpec, Pins, Policy, Refusal,
    Time,
};
pub use drains::DrainView;
pub use inspect::{RouteView, Totals};
use interfaces::Inputs;
pub use outcomes::Outcome;
use own_routes::AddressFilters;
pub use pins::{HandoverTotals, PinView, ServiceCursor};
use retries::Retries;
pub use save::CopyCursor;
pub use table_view::{BucketView, MemberState, MemberView, TableView};
use tunnel_source::TunnelSource;

/// Bounds the time for which one step of a sweep keeps the writer from updates.
const SWEEP_STEP: usize = 2048;

/// The one owner of the tables.
///
/// Changes to groups, interfaces and neighbours reach the readers at once. Changes to routes
/// and rules reach them at the next [`Fib::commit`].
pub struct Fib {
    groups: Groups,
    routes: Routes,
    objects: Objects,
    rules: PolicyRules,
    /// The revision of the rules that the journal has.
    saved_rules: u64,
    /// The same for the drains.
    saved_drains: u64,
    retries: Retries,
    tunnel_source: TunnelSource,
    /// The leaf of every address of the router's own.
    local: LeafId,
    filters: AddressFilters,
    inputs: Inputs,
    refusals: Vec<Refusal>,
    outcomes: Option<Vec<Outcome>>,
    /// An id was deleted while routes named it.
    has_orphans: bool,
    sweep: Option<Cursor>,
    spared: HashSet<RouteKey>,
    /// Kernel routes that Linux may have lost, and that the RIB has not sent since.
    doubted: HashSet<RouteKey>,
}

/// What a message is about. Within a frame, only the last message about each counts.
#[derive(PartialEq, Eq, Hash)]
enum Subject<'a> {
    Route(Destination),
    Nexthop(NexthopId),
    Rule(&'a PolicyRule),
}

impl Fib {
    /// Reserves about 4 GB of address space, of which only what is used becomes memory.
    pub fn new(policy: &Policy) -> io::Result<Self> {
        Self::with_pins(policy, Pins::new(Limits::DEFAULT_PINS, None)?)
    }

    pub fn with_pins(policy: &Policy, pins: Pins) -> io::Result<Self> {
        if policy.prefixes.len() > Policy::MAX_PREFIXES {
            let limit = Policy::MAX_PREFIXES;
            return Err(io::Error::other(format!("over {limit} prefix policies")));
        }
        let policies = Policies::new(policy);
        let store = Store::new(policies.settings(PolicyId::GLOBAL).hash(), pins)?;
        (policies.own_profiles()).for_each(|(index, it)| store.shared.set_profile(index, it));
        let mut groups = Groups::new(store, policies, policy)?;
        let local = groups.add_path_list(None, PathListSpec::inline([(NextHop::Local, 1)]));
        let local = groups.follow(None, local, PolicyId::GLOBAL, None);
        let mut fib = Self {
            local: local.map_err(io::Error::other)?,
            groups,
            routes: Routes::default(),
            objects: Objects::default(),
            rules: PolicyRules::default(),
            saved_rules: 0,
            saved_drains: 0,
            retries: Retries::default(),
            tunnel_source: TunnelSource::default(),
            filters: AddressFilters::default(),
            inputs: Inputs::default(),
            refusals: Vec::new(),
            outcomes: None,
            has_orphans: false,
            sweep: None,
            spared: HashSet::default(),
            doubted: HashSet::default(),
        };
        // It is never released, so it is always `TableIndex::MAIN`.
        let resources = &mut fib.groups.resources;
        (resources.adjacencies.tables).acquire(&mut resources.store, TableId::MAIN);
        fib.commit();
        Ok(fib)
    }

    pub fn reader(&mut self) -> io::Result<FibReader> {
        self.groups.resources.store.reader()
    }

    /// What is there already stays, even beyond them.
    pub fn set_limits(&mut self, limits: Limits) {
        self.groups.resources.limits = limits;
    }

    /// Sets the time for the calls that follow.
    pub fn set_time(&mut self, now: Time) {
        self.groups.advance(now);
    }

    /// Makes changes to interfaces, neighbours and next hops that take one replace step in each
    /// bucket table, at the end, however many of its members they touch.
    pub fn together<T>(&mut self, changes: impl FnOnce(&mut Self) -> T) -> T {
        if self.groups.unsettled.is_some() {
            return changes(self);
        }
        self.groups.unsettled = Some(Vec::new());
        let result = changes(self);
        self.catch_up();
        self.groups.unsettled = None;
        result
    }

    /// Takes the steps that [`Self::together`] has put off so far.
    #[inline]
    fn catch_up(&mut self) {
        if let Some(tables) = self.groups.unsettled.take_if(|it| !it.is_empty()) {
            self.groups.resettle(tables);
            self.groups.unsettled = Some(Vec::new());
        }
        if self.objects.has_changed() {
            self.follow_objects();
        }
    }

    /// Applies the messages of one frame as one change.
    pub fn apply(&mut self, frame: &[Message]) {
        if let [Message::NewNexthop(path)] = frame
            && self.groups.unsettled.is_some()
            && self.objects.is_path_change(path)
        {
            let limits = self.groups.resources.limits;
            return self
                .objects
                .define(path.clone(), &limits, &mut self.refusals);
        }
        self.catch_up();
        match frame {
            [Message::NewRoute(route)] => self.add_route(&route.key, &route.target, route.into()),
            [Message::DeleteRoute(key)] => self.delete_route(*key),
            _ => self.apply_together(frame),
        }
    }

    /// Makes before it breaks: new next hops, then routes, then deleted next hops.
    fn apply_together(&mut self, frame: &[Message]) {
        let mut seen = HashSet::default();
        let mut last_messages: Vec<_> = (frame.iter().rev())
            .filter(|message| self.subject(message).is_some_and(|it| seen.insert(it)))
            .collect();
        last_messages.reverse();

        let mut limits = self.groups.resources.limits;
        limits.groups = limits.groups.saturating_sub(self.groups.inline_path_lists);
        for message in &last_messages {
            if let Message::NewNexthop(nexthop) = message {
                (self.objects).define(nexthop.clone(), &limits, &mut self.refusals);
            }
        }
        self.follow_objects();
        for message in &last_messages {
            match message {
                Message::NewRoute(route) => self.add_route(&route.key, &route.target, route.into()),
                Message::DeleteRoute(key) => self.delete_route(*key),
                Message::NewLabelRoute(route) => self.add_label_route(route),
                Message::DeleteLabelRoute(label) => self.delete_label_route(*label),
                Message::NewRule(rule) => {
                    let added = self.add_rule(rule);
                    self.refusals.extend(added.err());
                }
                Message::DeleteRule(rule) => self.rules.delete(rule),
                _ => {}
            }
        }
        for message in &last_messages {
            if let Message::DeleteNexthop(id) = message {
                self.objects.delete(*id);
            }
        }
        self.follow_objects();
    }

    fn subject<'a>(&self, message: &'a Message) -> Option<Subject<'a>> {
        Some(match message {
            Message::NewRoute(route) => Subject::Route(in_a_table(route.key).into()),
            Message::DeleteRoute(key) => {
                Subject::Route(in_a_table(self.routes.locate(*key).unwrap_or(*key)).into())
            }
            Message::NewNexthop(nexthop) => Subject::Nexthop(nexthop.id),
            Message::DeleteNexthop(id) => Subject::Nexthop(*id),
            Message::NewLabelRoute(route) => Subject::Route(route.label.into()),
            Message::DeleteLabelRoute(label) => Subject::Route((*label).into()),
            Message::NewRule(rule) | Message::DeleteRule(rule) => Subject::Rule(rule),
            _ => return None,
        })
    }

    /// Carries changed objects through to the bucket tables and the held routes.
    fn follow_objects(&mut self) {
        for id in self.objects.take_changed() {
            let held = self.routes.held.take(id);
            self.retries.ids.remove(&id);
            let Some(spec) = self.objects.spec(id) else {
                self.has_orphans |= self.groups.undefine(id);
                continue;
            };
            if let Err(refusal) = self.groups.define(id, spec) {
                self.retries.note_id(&refusal, id);
                self.refusals.push(refusal);
            }
            for (key, details) in held {
                self.add_route(&key, &Target::Nexthop(id), details);
            }
        }
    }

    fn path_list_for(&mut self, target: &Target) -> Option<PathListKey> {
        if let Some(path_list) = self.groups.find(target) {
            return Some(path_list);
        }
        let spec = match target {
            Target::Nexthop(id) => self.objects.spec(*id)?,
            Target::Discard(discard) => PathListSpec::inline([(NextHop::Discard(*discard), 1)]),
            Target::Paths(paths) if !paths.is_empty() => PathListSpec::inline(
                paths
                    .iter()
                    .map(|it| (NextHop::Path(it.path.clone()), it.weight)),
            ),
            _ => return None,
        };
        Some(self.groups.add_path_list(Some(target.clone()), spec))
    }

    fn check_room_for(&self, key: &Destination) -> Result<(), Refusal> {
        let (routes, held) = (&self.routes, &self.routes.held.routes);
        let waiting = (held.len() + self.retries.routes.len()) as u64;
        let has_room = routes.count + waiting < self.groups.resources.limits.routes
            || self.retries.routes.contains_key(key)
            || routes.get(key).is_some()
            || key.prefix().is_some_and(|key| held.contains_key(&key));
        has_room.then_some(()).ok_or(Refusal::ROUTES_LIMIT)
    }

    fn check_target(&self, target: &Target) -> Result<(), Refusal> {
        let groups = self.objects.usage.groups + self.groups.inline_path_lists;
        match target {
            &Target::Nexthop(id) if self.objects.defined.get(&id).is_some_and(|it| it.fdb) => {
                Err(Refusal::FdbMismatch(id))
            }
            Target::Paths(_)
                if groups >= self.groups.resources.limits.groups
                    && self.groups.find(target).is_none() =>
            {
                Err(Refusal::GROUPS_LIMIT)
            }
            _ => Ok(()),
        }
    }

    fn add_route(&mut self, key: &RouteKey, target: &Target, details: Details) {
        let key = in_a_table(*key);
        self.doubted.remove(&key);
        self.retries.routes.remove(&key.into());
        if let Err(refusal) = self.try_route(&key, target, details) {
            (self.retries).note_route(&refusal, key.into(), (target, details));
            self.refusals.push(refusal);
            self.report(key, Some((details.protocol, Offload::Failed)));
        }
    }

    /// While a route is held, its earlier version goes on forwarding.
    fn try_route(
        &mut self,
        key: &RouteKey,
        target: &Target,
        details: Details,
    ) -> Result<(), Refusal> {
        self.check_room_for(&(*key).into())?;
        self.check_target(target)?;
        match (self.path_list_for(target), target) {
            (Some(path_list), _) => {
                self.routes.held.remove(key);
                self.routes
                    .install(&mut self.groups, &(*key).into(), path_list, details)?;
                self.report_installed(*key, details.protocol, path_list);
            }
            (None, &Target::Nexthop(id)) => {
                self.routes.held.insert(*key, id, details);
                self.report_held(*key, details.protocol, id);
            }
            (None, _) => self.delete_route(*key),
        }
        Ok(())
    }

    fn delete_route(&mut self, key: RouteKey) {
        match self.routes.locate(key) {
            Ok(key) => {
                self.report(in_a_table(key), None);
                self.routes.held.remove(&in_a_table(key));
                self.retries.routes.remove(&in_a_table(key).into());
                self.routes
                    .remove(&mut self.groups, &in_a_table(key).into());
            }
            Err(refusal) => self.refusals.push(refusal),
        }
    }

    /// Publishes the routes and rules that changed, and frees what no reader can still hold.
    pub fn commit(&mut self) {
        if std::mem::take(&mut self.has_orphans) {
            let (orphans, _) = self.routes.search(Cursor::START, usize::MAX, |route| {
                self.groups.path_list_of(route.leaf).deleted
            });
            for key in orphans
                .iter()
                .filter(|it| !self.retries.routes.contains_key(it))
            {
                self.routes.remove(&mut self.groups, key);
            }
        }
        self.groups.forget_checks();
        self.publish_tunnel_source();
        let Resources {
            store, adjacencies, ..
        } = &mut self.groups.resources;
        let mut have_waited = Vec::new();
        for table in adjacencies.tables.take_opened(store) {
            self.routes.set_index(store, table.id, Some(table.index));
            have_waited.extend(table.has_waited.then_some(table.id));
        }
        self.routes.compile(store, &mut self.refusals);
        // After the routes, so that nothing leads to a table that is still empty.
        self.rules.publish(store, &mut adjacencies.tables);
        adjacencies.rewrite_outdated(store, &have_waited);
        for id in adjacencies.tables.close_unused(store) {
            self.routes.set_index(store, id, None);
        }
        store.reclaim();
        let refused = std::mem::take(&mut adjacencies.tables.refused);
        (self.refusals).extend(std::iter::repeat_n(Refusal::ROUTING_TABLES_FULL, refused));
        self.publish_inputs_of(&have_waited);
    }

    /// What has been refused since the last call.
    pub fn take_refusals(&mut self) -> Vec<Refusal> {
        std::mem::take(&mut self.refusals)
    }

    /// Runs the timers that are due. Calling it ten times a second is enough.
    pub fn upkeep(&mut self) {
        self.groups.upkeep();
        self.retry_step();
        self.commit();
        self.groups.census_step();
    }

    /// Starts afresh with ids. Every route goes on forwarding, and is stale until it is sent again.
    pub fn begin_connection(&mut self) {
        self.objects = Objects::default();
        self.retries = Retries::default();
        self.groups.disown_ids();
        self.routes.begin_connection();
        self.rules.mark_stale();
        self.sweep = None;
        self.spared = HashSet::default();
    }

    /// Keeps these routes from the next sweep. They stay stale.
    pub fn spare(&mut self, keys: HashSet<RouteKey>) {
        self.spared = keys;
    }

    /// Deletes some of the stale routes. Returns how many, and whether any may remain.
    pub fn sweep_step(&mut self) -> (u64, bool) {
        // Rules go first, so that none outlives the routes of its table.
        self.rules.delete_stale();
        let connection = self.routes.connection;
        let from = self.sweep.unwrap_or(Cursor::START);
        let (mut stale, next) = match self.routes.stale {
            0 => (Vec::new(), None),
            _ => (self.routes).search(from, SWEEP_STEP, |route| route.connection != connection),
        };
        stale.retain(|key| key.prefix().is_none_or(|key| !self.spared.contains(&key)));
        stale.retain(|key| !self.retries.routes.contains_key(key));
        for key in &stale {
            self.routes.remove(&mut self.groups, key);
        }
        self.sweep = next;
        if next.is_none() {
            self.groups.drop_former();
            self.spared = HashSet::default();
        }
        (stale.len() as u64, next.is_some())
    }

    /// Balances the tables with these serial numbers, busy buckets included. Returns how many
    /// buckets moved.
    pub fn rebalance(&mut self, serials: &[u64]) -> u64 {
        let serials: HashSet<_> = serials.iter().collect();
        let mut keys: Vec<_> = self.groups.unbalanced.iter().copied().collect();
        keys.retain(|&key| serials.contains(&self.groups.tables[key].header.serial));
        keys.into_iter().map(|key| self.groups.rebalance(key)).sum()
    }
}

/// As in Linux.
fn main_if_unnamed(table: TableId) -> TableId {
    if table == TableId(0) {
        TableId::MAIN
    } else {
        table
    }
}

fn in_a_table(key: RouteKey) -> RouteKey {
    let table = main_if_unnamed(key.table);
    RouteKey { table, ..key }
}
