//! The upper part of `top`: the daemon, its ports, its drops and its FPM connection.

use holdfast_api::{FpmStats, LinkInfo};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Row, Table};

use super::sample::Change;
use super::text::{plain, short};

const PORTS_WIDTH: u16 = 54;
const DROPS_WIDTH: u16 = 34;
const GAP: u16 = 2;

pub fn headline(change: &Change) -> Line<'static> {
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
    let mut line = Line::from(vec![
        plain("holdfastd ").bold(),
        plain(format!(
            "{pps} pps  load{}  routes {} + {}  up {days}d {hours:02}:{minutes:02}:{:02}",
            if loads.is_empty() { " none" } else { &loads },
            routes.ipv4,
            routes.ipv6,
            up % 60,
        )),
    ]);
    for (name, count) in [("drains", new.handover.drains), ("pins", new.handover.pins)] {
        line.extend((count > 0).then(|| plain(format!("  {name} {}", short(count as f64))).cyan()));
    }
    line
}

/// Returns how many of the area's lines it has used.
pub fn draw(frame: &mut Frame, area: Rect, change: &Change) -> u16 {
    let [top, area] = Layout::vertical([Length(1), Fill(1)]).areas(area);
    frame.render_widget(fpm(change), top);
    let (ports, drops) = (ports(change, area.width >= PORTS_WIDTH), drops(change));
    if area.width >= PORTS_WIDTH + GAP + DROPS_WIDTH {
        let columns = Layout::horizontal([PORTS_WIDTH, DROPS_WIDTH]).spacing(GAP);
        let [left, right] = columns.areas(area);
        return top.height + ports.draw(frame, left).max(drops.draw(frame, right));
    }
    let for_drops = area
        .height
        .saturating_sub(ports.height())
        .max(area.height / 2);
    let [upper, _] = Layout::vertical([Fill(1), Length(for_drops.min(drops.height()))]).areas(area);
    let used = ports.draw(frame, upper);
    let [_, lower] = Layout::vertical([Length(used), Fill(1)]).areas(area);
    top.height + used + drops.draw(frame, lower)
}

/// A table of names, each with its numbers. The first row is the heading.
struct Panel {
    rows: Vec<Row<'static>>,
    widths: &'static [u16],
}

fn row(name: &str, numbers: impl IntoIterator<Item = impl AsRef<str>>) -> Row<'static> {
    let numbers = (numbers.into_iter()).map(|it| Line::from(plain(it)).right_aligned());
    Row::new([plain(name).into()].into_iter().chain(numbers))
}

impl Panel {
    fn height(&self) -> u16 {
        self.rows.len().try_into().unwrap_or(u16::MAX)
    }

    /// Returns how many lines it has used, which is none if only the heading would fit.
    fn draw(mut self, frame: &mut Frame, mut area: Rect) -> u16 {
        let (wanted, room) = (self.height(), area.height);
        if wanted > room && room < 2 {
            return 0;
        }
        if wanted > room && room > 2 {
            let more = format!("and {} more", wanted - room + 1);
            self.rows[usize::from(room) - 1] = Row::new([more]).dim();
        }
        area.width = area.width.min(self.widths.iter().sum());
        let table = Table::new(self.rows, self.widths.iter().copied());
        frame.render_widget(table.column_spacing(0), area);
        wanted.min(room)
    }
}

fn fpm(change: &Change) -> Line<'static> {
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
    line.into()
}

fn ports(change: &Change, is_wide: bool) -> Panel {
    type Column = (&'static str, fn(&LinkInfo) -> u64);
    let mut columns: Vec<Column> = vec![
        ("rx pps", |it| it.rx_packets),
        ("tx pps", |it| it.tx_packets),
        ("rx bit/s", |it| it.rx_bytes.wrapping_mul(8)),
        ("tx bit/s", |it| it.tx_bytes.wrapping_mul(8)),
        ("drop/s", |it| it.rx_dropped + it.tx_dropped),
    ];
    columns.retain(|(name, _)| is_wide || !name.ends_with("bit/s"));
    let mut rows = vec![row("port", columns.iter().map(|it| it.0)).reversed()];
    for new in &change.new.ports {
        let old = change.old.ports.iter().find(|old| old.name == new.name);
        let rates =
            (columns.iter()).map(|(_, of)| short(change.rate(of(old.unwrap_or(new)), of(new))));
        rows.push(match new.flags & nix::libc::IFF_RUNNING as u32 {
            0 => row(&format!("{} down", new.name), rates).red(),
            _ => row(&new.name, rates),
        });
    }
    let widths: &[u16] = if is_wide {
        &[15, 7, 7, 9, 9, 7]
    } else {
        &[13, 7, 7, 7]
    };
    Panel { rows, widths }
}

fn drops(change: &Change) -> Panel {
    let pairs = change.old.drops.iter().zip(&change.new.drops);
    let mut drops: Vec<_> = (pairs.filter(|(_, new)| new.packets > 0))
        .map(|(old, new)| (change.rate(old.packets, new.packets), new))
        .collect();
    drops.sort_by(|one, other| {
        (other.0.total_cmp(&one.0)).then(other.1.packets.cmp(&one.1.packets))
    });
    let mut rows = vec![row("drops", ["pps", "total"]).reversed()];
    rows.extend(drops.iter().map(|&(rate, drop)| {
        let row = row(&drop.reason, [rate, drop.packets as f64].map(short));
        if rate > 0.0 { row.red() } else { row }
    }));
    rows.extend(drops.is_empty().then(|| Row::new(["none"]).dim()));
    Panel {
        rows,
        widths: &[20, 7, 7],
    }
}
