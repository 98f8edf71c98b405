//! The `show` commands, in zebra's layout and with its JSON keys.

mod clients;
mod fpm;
mod groups;
mod hop_lines;
mod interfaces;
mod listing;
mod mpls;
mod pbr;
mod policy;
mod query;
mod route;
mod srv6;
mod summary;
mod tracking;
mod vrfs;

use std::fmt::{self, Write};
use std::time::Duration;

use holdfast_fpm::{IfIndex, TableId};
use holdfast_rib_core::{DEFAULT_VRF, Rib};
use serde_json::Value;

pub use self::clients::ZapiClient;
use self::query::{Query, Vrfs};
use crate::error::Parsed;
use crate::words::Words;
use crate::{CommandError, Config, Extras};

/// A show and how far it has got. The RIB may change between its chunks.
#[derive(Debug)]
pub struct Show {
    query: Query,
    vrfs: Vrfs,
    json: bool,
}

impl Show {
    pub(crate) fn parse(words: &mut Words) -> Parsed<Self> {
        query::parse(words)
    }

    /// Gives `show zebra client` its list.
    pub fn set_clients(&mut self, list: Vec<ZapiClient>) {
        if let Query::Clients { clients, .. } = &mut self.query {
            *clients = list;
        }
    }

    /// Appends some of the answer to `out`, and tells whether there is more. A chunk may be empty.
    pub fn next_chunk(
        &mut self,
        rib: &Rib,
        config: &Config,
        extras: &Extras,
        out: &mut String,
    ) -> Result<bool, CommandError> {
        let all = rib.vrfs();
        let chosen = self.vrfs.among(&all)?;
        let view = View {
            rib,
            config,
            extras,
            all,
            chosen,
            vrfs: &self.vrfs,
            json: self.json,
        };
        match &mut self.query {
            Query::Routes(listing) => return listing.next_chunk(&view, out),
            Query::Summary(summary) => return summary.next_chunk(&view, out),
            Query::Running(writer) if view.json => {
                let mut text = String::new();
                while writer.next_chunk(config, &mut text) {}
                print_json(text.lines().collect(), out)
            }
            Query::Running(writer) => return Ok(writer.next_chunk(config, out)),
            Query::Route(lookup) => lookup.show(&view, out),
            Query::Tracking(family, address) => tracking::show(&view, *family, *address, out),
            Query::Groups(id) => groups::show(&view, *id, out),
            Query::Interfaces { name, brief } => {
                interfaces::show(&view, name.as_deref(), *brief, out)
            }
            Query::PrefixLists(family, name) => {
                policy::prefix_lists(&view, *family, name.as_deref(), out)
            }
            Query::RouteMaps(name) => policy::route_maps(&view, name.as_deref(), out),
            Query::ProtocolMaps(family) => policy::protocol_maps(&view, *family, out),
            Query::RouterId(family) => vrfs::router_id(&view, *family, out),
            Query::PbrMaps(name) => pbr::maps(&view, name.as_deref(), out),
            Query::PbrInterfaces(name) => pbr::interfaces(&view, name.as_deref(), out),
            Query::PbrGroups(name) => pbr::groups(&view, name.as_deref(), out),
            Query::Labels(None) => mpls::table(&view, out),
            Query::Labels(Some(label)) => mpls::label(&view, *label, out),
            Query::Locators(name) => srv6::locators(&view, name.as_deref(), out),
            Query::Vrfs => vrfs::show(&view, out),
            Query::Clients { clients, summary } => clients::show(clients, *summary, view.json, out),
            Query::FpmStats => fpm::stats(&view, out),
            Query::FpmCounters => fpm::counters(&view, out),
        }
        .map(|()| false)
    }
}

/// What one chunk is made from.
struct View<'a> {
    rib: &'a Rib,
    config: &'a Config,
    extras: &'a Extras,
    all: Vec<(String, TableId)>,
    /// The VRFs that the command asks for.
    chosen: Vec<(String, TableId)>,
    vrfs: &'a Vrfs,
    json: bool,
}

impl View<'_> {
    /// A table that no VRF has belongs to the default one.
    fn vrf_of(&self, table: TableId) -> &str {
        let vrf = self.all.iter().find(|vrf| vrf.1 == table);
        vrf.map_or(DEFAULT_VRF, |vrf| &vrf.0)
    }

    /// zebra's number for a VRF: its device's index, and 0 without one.
    fn vrf_id(&self, name: &str) -> u32 {
        let device = (name != DEFAULT_VRF).then(|| self.rib.interface_named(name));
        device.flatten().map_or(0, |index| index.0)
    }

    fn interface_name(&self, index: IfIndex) -> &str {
        let found = self.rib.interfaces().find(|it| it.0 == index);
        found.map_or("unknown", |it| &it.1.name)
    }

    /// Prints an answer for each chosen VRF, under its name if the command is for all of them.
    fn print_by_vrf(&self, mut answers: Vec<Value>, out: &mut String) -> Parsed {
        if *self.vrfs != Vrfs::All {
            return print_json(answers.pop().unwrap_or_default(), out);
        }
        let names = self.chosen.iter().map(|vrf| vrf.0.clone());
        print_json(names.zip(answers).collect(), out)
    }
}

impl From<fmt::Error> for CommandError {
    fn from(error: fmt::Error) -> Self {
        error.to_string().into()
    }
}

fn print_json(value: Value, out: &mut String) -> Parsed {
    Ok(writeln!(out, "{:#}", without_nulls(value))?)
}

/// zebra leaves out the keys that do not apply.
fn without_nulls(mut value: Value) -> Value {
    fn strip(value: &mut Value) {
        match value {
            Value::Object(object) => object.retain(|_, value| {
                strip(value);
                !value.is_null()
            }),
            Value::Array(array) => array.iter_mut().for_each(strip),
            _ => {}
        }
    }
    strip(&mut value);
    value
}

/// A JSON key that is either true or absent.
fn flag(set: bool) -> Option<bool> {
    set.then_some(true)
}

struct Uptime(Duration);

impl fmt::Display for Uptime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = self.0.as_secs();
        let (hours, minutes, seconds) = (total / 3600 % 24, total / 60 % 60, total % 60);
        match total / 86_400 {
            0 => write!(f, "{hours:02}:{minutes:02}:{seconds:02}"),
            days @ 1..7 => write!(f, "{days}d{hours:02}h{minutes:02}m"),
            days => write!(f, "{:02}w{}d{hours:02}h", days / 7, days % 7),
        }
    }
}
