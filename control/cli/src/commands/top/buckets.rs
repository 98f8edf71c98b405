//! The lower part of `top`: a cell for each bucket, with its member's letter and colour.

use holdfast_api::{BucketMap, HandoverPhase, MemberInfo, PathState};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use super::sample::Change;
use super::text::{plain, short};

/// A title, the members and one row of cells.
pub const FEWEST_LINES: usize = 3;

const COLOURS: [Color; 12] = [
    Color::Cyan,
    Color::Yellow,
    Color::Green,
    Color::Magenta,
    Color::LightBlue,
    Color::Red,
    Color::LightCyan,
    Color::LightYellow,
    Color::LightGreen,
    Color::LightMagenta,
    Color::Gray,
    Color::LightRed,
];

/// The letter carries the member even where there is no colour.
fn cell(member: usize, activity: u8) -> Span<'static> {
    let letter = char::from(b'A' + (member % 26) as u8);
    let cell = match activity {
        0 => letter.to_ascii_lowercase().to_string().dim(),
        1 => letter.to_string().into(),
        _ => letter.to_string().reversed(),
    };
    cell.fg(COLOURS[member % COLOURS.len()])
}

pub fn legend() -> impl Iterator<Item = Span<'static>> {
    let states = [(2, " active  "), (1, " busy  "), (0, " idle  ")];
    let entry = |(activity, name)| [cell(0, activity), plain(name).dim()];
    let handover = [cell(0, 1).underlined(), plain(" handover").dim()];
    states.into_iter().flat_map(entry).chain(handover)
}

/// With `as_before`, a learning bucket shows its previous member in place of its owner.
pub fn tables(
    change: &Change,
    (first, as_before): (u32, bool),
    width: usize,
    height: usize,
) -> Vec<Line<'static>> {
    let mut lines = Vec::new();
    if change.new.maps.is_empty() {
        lines.push("no route has several paths".dim().into());
    }
    for (map, number) in change.new.maps.iter().zip(first + 1..) {
        let room = height.saturating_sub(lines.len());
        if room < FEWEST_LINES && number > first + 1 {
            break;
        }
        let mut members = members(change, map, width);
        members.truncate((room.saturating_sub(1) / 2).max(room.saturating_sub(2).min(1)));
        let rows = room.saturating_sub(1 + members.len()).max(1);
        let (cells, buckets_a_cell) = cells(map, as_before, width.max(1), rows);
        let position = format!("{number}/{}", change.new.status.bucket_tables);
        lines.push(title(map, &position, buckets_a_cell, as_before));
        lines.extend(members.into_iter().chain(cells));
    }
    lines.truncate(height);
    lines
}

fn title(map: &BucketMap, position: &str, buckets_a_cell: usize, as_before: bool) -> Line<'static> {
    let table = &map.table;
    let route = map.route.map(|it| it.to_string());
    let name = match (
        route.or(map.label.map(|it| format!("label {it}"))),
        table.routes,
    ) {
        (Some(route), 1) => route,
        (Some(route), routes) => format!("{route} +{}", routes.saturating_sub(1)),
        (None, routes) => format!("{routes} routes"),
    };
    let mut line = vec![plain(position).reversed(), plain(format!(" {name}")).bold()];
    line.extend(table.id.map(|id| plain(format!("  id {id}"))));
    line.push(plain(format!("  {} buckets", table.buckets)));
    line.extend((buckets_a_cell > 1).then(|| plain(format!(", {buckets_a_cell} a cell"))));
    let unbalanced = format!("  unbalanced {:.0}s", table.unbalanced_time);
    line.extend((!table.balanced).then(|| plain(unbalanced).yellow()));
    let progress = &table.progress;
    if progress.phase != HandoverPhase::Done {
        let (learning, stalled) = (progress.learning_buckets, progress.stalled_buckets);
        let pins = short(progress.pins as f64);
        line.push(plain(format!("  {learning} learning, {pins} pins")).cyan());
        line.extend((stalled > 0).then(|| plain(format!("  {stalled} stalled")).red()));
    }
    line.extend(as_before.then(|| plain("  previous members").bold()));
    line.into()
}

fn members(change: &Change, map: &BucketMap, width: usize) -> Vec<Line<'static>> {
    let old = change.old.maps.iter().map(|old| &old.table);
    let old = old.filter(|old| old.table == map.table.table);
    let mut lines = vec![Line::default()];
    for (position, member) in map.table.members.iter().enumerate() {
        let path = &member.path;
        let before = old
            .clone()
            .flat_map(|old| &old.members)
            .find(|it| it.path == *path);
        let pps = short(change.rate(before.unwrap_or(member).packets, member.packets));
        let gateway = path.gateway.map(|it| it.to_string());
        let name = member.name.clone().or(gateway).or(path.dev.clone());
        let (name, held) = (name.unwrap_or_default(), member.held_buckets);
        let entry = Line::from(vec![
            cell(position, 2),
            match path.state {
                PathState::Up => plain(format!(
                    " {name} {held}/{} {pps} pps{}  ",
                    member.wanted_buckets,
                    part_in_handover(member)
                )),
                _ => plain(format!(" {name} down  ")).red(),
            },
        ]);
        match lines.last_mut() {
            Some(line) if line.spans.is_empty() || line.width() + entry.width() <= width + 2 => {
                line.extend(entry);
            }
            _ => lines.push(entry),
        }
    }
    lines
}

/// Nothing for a member that simply serves.
fn part_in_handover(member: &MemberInfo) -> String {
    let mut text = String::new();
    if !matches!(member.state.as_str(), "active" | "") {
        text += &format!(" {}", member.state);
    }
    if member.pins > 0 {
        text += &format!(" {} pins", short(member.pins.into()));
    }
    text
}

/// Where there is too little room, a cell shows the most active of several buckets.
fn cells(
    map: &BucketMap,
    as_before: bool,
    width: usize,
    rows: usize,
) -> (Vec<Line<'static>>, usize) {
    let buckets_a_cell = map.owners.len().div_ceil(width * rows).max(1);
    let buckets = map.activity.iter().zip(&map.owners);
    let mut buckets = Vec::from_iter(buckets.map(|(&activity, &owner)| (activity, owner, false)));
    for &(index, previous) in &map.handovers {
        if let Some((_, member, in_handover)) = buckets.get_mut(index as usize) {
            *member = previous.filter(|_| as_before).unwrap_or(*member);
            *in_handover = true;
        }
    }
    let most_active = buckets
        .chunks(buckets_a_cell)
        .filter_map(|it| it.iter().max_by_key(|it| it.0));
    let cells: Vec<_> = most_active
        .map(|&(activity, member, in_handover)| match in_handover {
            true => cell(member.into(), activity).underlined(),
            false => cell(member.into(), activity),
        })
        .collect();
    (
        cells.chunks(width).map(|row| row.to_vec().into()).collect(),
        buckets_a_cell,
    )
}
