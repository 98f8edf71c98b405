//! The `segment-routing` block, and a static route's `segments`.

use std::net::Ipv6Addr;

use holdfast_fpm::Family;
use holdfast_rib_core::{Locator, RoutingConfig, Segments, Sid, SidFunction, Srv6Config};
use ipnet::{IpNet, Ipv6Net};

use super::unsupported::{self, Verdict};
use super::{Editor, Handled, Mode};
use crate::error::Parsed;
use crate::words::Words;

/// What the dataplane takes.
const MAX_SEGMENTS: usize = 16;

const UNSUPPORTED: &[unsupported::Commands] = &[
    (Verdict::Section, "traffic-eng"),
    (Verdict::Refused, "formats,format,source-address"),
];

#[derive(Clone, Debug)]
pub(super) enum Level {
    SegmentRouting,
    Srv6,
    Encapsulation,
    Locators,
    Locator(String),
    Sids,
}

impl Level {
    pub fn parent(&self) -> Mode {
        Mode::Srv6(match self {
            Self::SegmentRouting => return Mode::Top,
            Self::Srv6 => Self::SegmentRouting,
            Self::Encapsulation | Self::Locators | Self::Sids => Self::Srv6,
            Self::Locator(_) => Self::Locators,
        })
    }
}

impl Editor<'_> {
    /// Opens a block, or else `no` empties it.
    pub(super) fn srv6_block(&mut self, level: Level, words: Words) -> Parsed {
        let Srv6Config { locators, sids, .. } = &mut self.config.routing.srv6;
        if !self.no || words.peek().is_some() {
            if let Level::Locator(name) = &level {
                locators.entry(name.clone()).or_default();
            }
            return self.enter(Mode::Srv6(level), words);
        }
        self.mode = level.parent();
        match level {
            Level::SegmentRouting | Level::Srv6 => (*locators, *sids) = Default::default(),
            Level::Encapsulation => {}
            Level::Locators => locators.clear(),
            Level::Sids => sids.clear(),
            Level::Locator(name) => {
                let found = locators.remove(&name).is_some();
                return self.removed(found, "locator");
            }
        }
        Ok(())
    }

    pub(super) fn in_srv6(&mut self, level: Level, mut words: Words) -> Handled {
        let inner = match &level {
            Level::SegmentRouting if words.take("srv6") => Level::Srv6,
            Level::Srv6 if words.take("locators") => Level::Locators,
            Level::Srv6 if words.take("static-sids") => Level::Sids,
            Level::Srv6 if words.take("encapsulation") => Level::Encapsulation,
            Level::Locators if words.take("locator") => {
                Level::Locator(words.name("a locator's name")?.into())
            }
            Level::Sids if words.take("sid") => return self.sid(words).map(|()| true),
            Level::Locator(name) if self.in_locator(name, words)? => return Ok(true),
            _ if self.unsupported(UNSUPPORTED, words)? => return Ok(true),
            _ => {
                self.mode = level.parent();
                return self.in_block(words);
            }
        };
        self.srv6_block(inner, words).map(|()| true)
    }

    fn in_locator(&mut self, name: &str, mut words: Words) -> Handled {
        let known = self.config.routing.srv6.locators.get(name);
        let mut locator = known.cloned().unwrap_or_default();
        if words.take("prefix") {
            let (micro, psp) = (locator.micro, locator.psp);
            locator = self.setting(words, read_locator)?.unwrap_or_default();
            (locator.micro, locator.psp) = (micro, psp);
        } else if words.take("behavior") {
            locator.micro = self.setting(words, |it| it.expect("usid"))?.is_some();
        } else if words.take("flavor") {
            locator.psp = self.setting(words, |it| it.expect("psp"))?.is_some();
        } else if words.take("format usid-f3216") {
            words.end()?;
            if !self.no {
                (locator.block_bits, locator.node_bits) = (Some(32), Some(16));
            }
            locator.micro = !self.no;
            if locator.prefix.is_none() {
                return Err("give the locator's `prefix` first".into());
            }
        } else {
            return Ok(false);
        }
        let locators = &mut self.config.routing.srv6.locators;
        locators.insert(name.into(), locator);
        Ok(true)
    }

    fn sid(&mut self, mut words: Words) -> Parsed {
        let prefix = read_prefix(&mut words)?;
        let sid = self.setting(words, read_sid)?;
        let sids = &mut self.config.routing.srv6.sids;
        let Some(sid) = sid else {
            let found = sids.remove(&prefix).is_some();
            return self.removed(found, "SID");
        };
        sids.insert(prefix, sid);
        Ok(())
    }
}

/// Those of static routes that have been removed.
pub(super) fn drop_unused_segments(routing: &mut RoutingConfig) {
    routing.srv6.segments.retain(|(vrf, route), _| {
        let vrf = routing.vrfs.get(vrf);
        vrf.is_some_and(|vrf| vrf.static_routes.contains(route))
    });
}

/// After the last line, as the lines that must agree come in any order.
pub(super) fn check_locators(srv6: &Srv6Config) -> Parsed {
    for (name, locator) in &srv6.locators {
        if locator.prefix.is_some() && locator.lengths().is_none() {
            let cause = "`block-len` and `node-len` must add up to the prefix's length, \
                         and `func-bits` fit after it";
            return Err(format!("locator {name}: {cause}").into());
        }
    }
    for (prefix, sid) in &srv6.sids {
        let Some(locator) = srv6.locators.get(&sid.locator) else {
            continue;
        };
        if locator.prefix.is_some_and(|it| !it.contains(prefix)) {
            return Err(format!("SID {prefix} is outside locator {}", sid.locator).into());
        }
    }
    Ok(())
}

fn read_prefix(words: &mut Words) -> Parsed<Ipv6Net> {
    match words.prefix(Family::Ipv6)? {
        IpNet::V6(prefix) => Ok(prefix.trunc()),
        IpNet::V4(_) => Err("expected an IPv6 prefix".into()),
    }
}

fn read_locator(words: &mut Words) -> Parsed<Locator> {
    let prefix = Some(read_prefix(words)?);
    let mut locator = Locator {
        prefix,
        ..Locator::default()
    };
    while let Some(option) = words.option(&["block-len", "node-len", "func-bits"])? {
        let (field, least) = match option {
            "block-len" => (&mut locator.block_bits, 16),
            "node-len" => (&mut locator.node_bits, 16),
            _ => (&mut locator.function_bits, 0),
        };
        *field = Some(words.number("a length", least..=64)?);
    }
    Ok(locator)
}

fn read_sid(words: &mut Words) -> Parsed<Sid> {
    let named = |words: &mut Words, keyword| -> Parsed<String> {
        words.expect(keyword)?;
        Ok(words.name("a name")?.into())
    };
    let locator = named(words, "locator")?;
    words.expect("behavior")?;
    let behaviour = words.keyword(&[
        "uN", "uA", "uDT4", "uDT6", "uDT46", "End", "End.X", "End.DT4", "End.DT6", "End.DT46",
    ])?;
    let function = match behaviour {
        "uN" | "End" => SidFunction::End,
        "uA" | "End.X" => {
            words.expect("interface")?;
            let interface = words.interface()?.into();
            words.expect("nexthop")?;
            let neighbour = words.parsed();
            let neighbour = neighbour.ok_or_else(|| words.expected("an IPv6 address"))?;
            SidFunction::EndX(interface, neighbour)
        }
        "uDT4" | "End.DT4" => SidFunction::EndDt4(named(words, "vrf")?),
        "uDT6" | "End.DT6" => SidFunction::EndDt6(named(words, "vrf")?),
        _ => SidFunction::EndDt46(named(words, "vrf")?),
    };
    Ok(Sid {
        locator,
        function,
        micro: behaviour.starts_with('u'),
    })
}

pub(super) fn read_segments(words: &mut Words) -> Parsed<Segments> {
    let before = *words;
    let list = words.name("segments")?.split('/').map(|segment| {
        let segment = segment.parse::<Ipv6Addr>().ok();
        segment.filter(|it| !it.is_unspecified() && !it.is_multicast())
    });
    let list: Option<Vec<_>> = list.collect();
    let wanted = || format!("up to {MAX_SEGMENTS} IPv6 addresses, joined by `/`");
    let list = list.filter(|it| it.len() <= MAX_SEGMENTS);
    let list = list.ok_or_else(|| before.expected(&wanted()))?;
    let behaviour = |words: &mut Words| words.keyword(&["H_Encaps", "H_Encaps_Red"]);
    let reduced = words.after(3, "encap-behavior", behaviour)? == Some("H_Encaps_Red");
    Ok(Segments { list, reduced })
}
