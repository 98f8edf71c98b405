//! `show segment-routing srv6 locator`.

use std::fmt::Write;

use holdfast_rib_core::Locator;
use serde_json::{Value, json};

use super::pbr::chosen;
use super::{View, flag, print_json};
use crate::error::Parsed;
use crate::running::line;

fn json_of(name: &str, locator: &Locator) -> Value {
    let length = |part: usize| locator.lengths().map(|lengths| lengths[part]);
    json!({
        "name": name,
        "prefix": locator.prefix,
        "blockBitsLength": length(0),
        "nodeBitsLength": length(1),
        "functionBitsLength": length(2),
        "argumentBitsLength": 0,
        "uSID": flag(locator.micro),
        "statusUp": locator.prefix.is_some(),
    })
}

pub(super) fn locators(view: &View, name: Option<&str>, out: &mut String) -> Parsed {
    let locators = chosen(&view.rib.config().srv6.locators, name, "locator")?;
    if let (Some(name), [(_, locator)]) = (name, &locators[..]) {
        return detail(view, name, locator, out);
    }
    if view.json {
        let all = Value::from_iter(locators.iter().map(|it| json_of(it.0, it.1)));
        return print_json(json!({ "locators": all }), out);
    }
    writeln!(
        out,
        "Locator:\n{:20} {:7} {:24} Status",
        "Name", "ID", "Prefix"
    )?;
    writeln!(out, "{:-<20} {0:-<7} {0:-<24} {0:-<7}", "")?;
    for ((name, locator), id) in locators.iter().zip(1..) {
        let prefix = locator.prefix.map(|it| it.to_string());
        let (prefix, status) = prefix.as_deref().map_or(("", "Down"), |it| (it, "Up"));
        writeln!(out, "{name:20} {id:7} {prefix:24} {status}")?;
    }
    Ok(writeln!(out)?)
}

fn detail(view: &View, name: &str, locator: &Locator, out: &mut String) -> Parsed {
    if view.json {
        return print_json(json_of(name, locator), out);
    }
    writeln!(out, "Name: {name}")?;
    line(out, "Prefix:", locator.prefix)?;
    if let Some([block, node, function]) = locator.lengths() {
        writeln!(out, "Block-Bit-Len: {block}\nNode-Bit-Len: {node}")?;
        writeln!(out, "Function-Bit-Len: {function}\nArgument-Bit-Len: 0")?;
    }
    Ok(line(out, "Behavior:", locator.micro.then_some("uSID"))?)
}
