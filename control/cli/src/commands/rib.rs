//! `holdfast rib`: zebra's commands, for `holdfast-rib`.

use holdfast_rib_api::{Reply, Request};

use super::dpdk;
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::syntax::{Words, abbreviates, help};

pub fn run(words: Words, context: Context) -> Result {
    let mut lines = command_lines(words)?;
    // The dataplane knows these, so they need no RIB.
    if let Some(mut rest) = lines.iter().find_map(|line| dpdk::zebra_words(line)) {
        if lines.len() > 1 {
            return Err(Error::wrong(
                "-c",
                "give show dplane dpdk a call of its own",
            ));
        }
        if rest.pop_if(|word| word == "json").is_some() {
            context.output.use_json();
        }
        return dpdk::run(Words::new(&rest, None), context);
    }
    let shows = lines.iter().filter(|line| is_show(line)).count();
    if shows > 1 && context.output.needs_one_line() {
        let why = "in a JSON batch, give each show a line of its own";
        return Err(Error::wrong("-c", why));
    }
    if shows < lines.len() {
        context.rib.begin_change(context.daemon)?;
    }
    if context.options.json {
        lines.iter_mut().for_each(ask_for_json);
    }
    let request = Request::Commands(lines);
    context.rib.each(&request, |reply| match reply {
        // A warning about a configuration line would spoil the JSON.
        Reply::Text(text) if context.options.json && text.starts_with("% ") => {
            complain(text.trim_end());
            Ok(())
        }
        Reply::Text(text) => context.output.verbatim(&text),
        _ => Ok(()),
    })?;
    context.output.nothing_more()
}

/// Either the words are one line, or each line follows a `-c`.
fn command_lines(mut words: Words) -> Result<Vec<String>> {
    let is_flag = |word| matches!(word, "-c" | "--command");
    if !is_flag(words.peek().ok_or(Error::Usage(help::RIB.into()))?) {
        let line = Vec::from_iter(words).join(" ");
        return Ok(line.lines().map(Into::into).collect());
    }
    let mut lines = Vec::new();
    while let Some(word) = words.next() {
        if !is_flag(word) {
            return Err(Error::wrong(word, "quote each line, and put -c before it"));
        }
        lines.extend(words.value()?.lines().map(String::from));
    }
    Ok(lines)
}

fn is_show(line: &str) -> bool {
    let mut words = line.split_whitespace().skip_while(|&word| word == "do");
    // Alone, `sh` is an interface's `shutdown`.
    words.next().is_some_and(|verb| abbreviates(verb, "show")) && words.next().is_some()
}

fn ask_for_json(line: &mut String) {
    if is_show(line) && line.split_whitespace().last() != Some("json") {
        line.push_str(" json");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_show_gains_json_and_only_once() {
        for (given, sent) in [
            ("sh ip route", "sh ip route json"),
            ("do show ip nht", "do show ip nht json"),
            ("show ip route json", "show ip route json"),
            ("sh", "sh"),
            ("set src 192.0.2.1", "set src 192.0.2.1"),
        ] {
            let mut line = given.to_owned();
            ask_for_json(&mut line);
            assert_eq!(line, sent);
        }
    }
}
