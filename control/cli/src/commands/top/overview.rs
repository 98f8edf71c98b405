//! The upper part of `top`: the daemon, its ports, its drops and its FPM connection.

use crossterm::style::Stylize;
use holdfast_api::{FpmStats, LinkInfo};

use super::Change;
use super::canvas::{Line, fitted, plain, short};

const PORTS_WIDTH: usize = 54;
const DROPS_WIDTH: usize = 34;
const GAP: usize = 2;
/// Narrower than this, the drops go below the ports.
const SIDE_BY_SIDE: usize = PORTS_WIDTH + GAP + DROPS_WIDTH;

pub fn headline(change: &Change) -> Line {
    let (old, new) = (&change.old.status, &change.new.status);
    let forwarded = [old, new].map(|it| it.verdicts.get("forwarded").copied().unwrap_or(0));
    let pps = short(change.rate(forwarded[0], forwarded[1]));
    let micros = |seconds: &f64| (seconds * 1e6) as u64;
    let loads = old.worker_busy.iter().zip(&new.worker_busy);
    let loads = loads.map(|(old, new)| change.rate(micros(old), micros(new)) / 1e4);
    let loads: String = loads
        .map(|load| format!(" {:.0}%", load.min(100.0)))
        .collect();
    let (routes, up) = (&new.routes, new.uptime as u64);
    let (days, hours, minutes) = (up / 86_400, up / 3600 % 24, up / 60 % 60);
    vec![
        plain("holdfastd ").bold(),
        plain(format!(
            "{pps} pps  load{}  routes {} + {}  up {days}d {hours:02}:{minutes:02}:{:02}",
            if loads.is_empty() { " none" } else { &loads },
            routes.ipv4,
            routes.ipv6,
            up % 60,
        )),
    ]
}

pub fn panels(change: &Change, width: usize, height: usize) -> Vec<Line> {
    let mut lines = vec![fpm(change)];
    let room = height.saturating_sub(1);
    let (ports, drops) = (ports(change, width), drops(change));
    if width >= SIDE_BY_SIDE {
        let (ports, drops) = (at_most(ports, room), at_most(drops, room));
        for row in 0..ports.len().max(drops.len()) {
            let [left, right] = [&ports, &drops].map(|it| it.get(row).cloned().unwrap_or_default());
            lines.push([fitted(&left, PORTS_WIDTH + GAP), right].concat());
        }
    } else {
        let drops = at_most(drops, room.saturating_sub(ports.len()).max(room / 2));
        lines.extend(at_most(ports, room - drops.len()));
        lines.extend(drops);
    }
    lines.truncate(height);
    lines
}

/// A heading with no row says nothing, so it goes too.
fn at_most(mut panel: Vec<Line>, height: usize) -> Vec<Line> {
    if panel.len() > height {
        let hidden = panel.len() - height + 1;
        panel.truncate(if height < 2 { 0 } else { height });
        if let [_, _, .., last] = &mut panel[..] {
            *last = vec![plain(format!("and {hidden} more")).dim()];
        }
    }
    panel
}

fn fpm(change: &Change) -> Line {
    let (old, new) = (&change.old.fpm, &change.new.fpm);
    let refused = |it: &FpmStats| it.refused.values().chain(it.damaged_frames.values()).sum();
    let mut line = vec![
        plain("FPM ").bold(),
        match new.peer {
            Some(peer) => plain(peer.to_string()).green(),
            None => plain("no peer").red(),
        },
        plain(format!(
            "  {} frames/s",
            short(change.rate(old.frames, new.frames))
        )),
    ];
    let troubles = [
        ("held", new.held_routes),
        ("stale", new.stale_routes),
        ("refused", refused(new)),
    ];
    for (name, count) in troubles {
        let span = plain(format!("  {name} {count}"));
        line.push(if count > 0 { span.yellow() } else { span });
    }
    line
}

fn ports(change: &Change, width: usize) -> Vec<Line> {
    let row = |name: &str, [a, b, c, d, e]: [String; 5]| match width {
        PORTS_WIDTH.. => format!("{name:15.15}{a:>7}{b:>7}{c:>9}{d:>9}{e:>7}"),
        _ => format!("{name:13.13}{a:>7}{b:>7}{e:>7}"),
    };
    let heading = ["rx pps", "tx pps", "rx bit/s", "tx bit/s", "drop/s"].map(String::from);
    let mut lines = vec![vec![plain(row("port", heading)).reverse()]];
    for new in &change.new.ports {
        let old = change.old.ports.iter().find(|old| old.name == new.name);
        let counters: [fn(&LinkInfo) -> u64; 5] = [
            |it| it.rx_packets,
            |it| it.tx_packets,
            |it| it.rx_bytes.wrapping_mul(8),
            |it| it.tx_bytes.wrapping_mul(8),
            |it| it.rx_dropped + it.tx_dropped,
        ];
        let rates = counters.map(|of| short(change.rate(of(old.unwrap_or(new)), of(new))));
        lines.push(vec![match new.flags & nix::libc::IFF_RUNNING as u32 {
            0 => plain(row(&format!("{} down", new.name), rates)).red(),
            _ => plain(row(&new.name, rates)),
        }]);
    }
    lines
}

fn drops(change: &Change) -> Vec<Line> {
    let row = |reason: &str, rate: &str, total: &str| format!("{reason:20.20}{rate:>7}{total:>7}");
    let pairs = change.old.drops.iter().zip(&change.new.drops);
    let mut drops: Vec<_> = (pairs.filter(|(_, new)| new.packets > 0))
        .map(|(old, new)| (change.rate(old.packets, new.packets), new))
        .collect();
    drops.sort_by(|one, other| {
        (other.0.total_cmp(&one.0)).then(other.1.packets.cmp(&one.1.packets))
    });
    let mut lines = vec![vec![plain(row("drops", "pps", "total")).reverse()]];
    lines.extend(drops.iter().map(|&(rate, drop)| {
        let span = plain(row(&drop.reason, &short(rate), &short(drop.packets as f64)));
        vec![if rate > 0.0 { span.red() } else { span }]
    }));
    lines.extend(drops.is_empty().then(|| vec![plain("none").dim()]));
    lines
}
