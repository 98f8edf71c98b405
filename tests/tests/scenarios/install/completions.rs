//! bash completes what the programs take.

use holdfast_tests::{Netns, command, run};

use super::{DAEMONS, flags_of, objects, packaged};

/// Calls the function that is registered for the program, as a Tab at the end of the line would.
const TAB: &str = r#"
    source "$0"
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    read -r _ _ function _ < <(complete -p "$1")
    "$function" && printf '%s\n' "${COMPREPLY[@]}"
"#;

fn offers(line: &str) -> Vec<String> {
    let words: Vec<_> = line.split(' ').collect();
    let script = packaged("/usr/share/bash-completion/completions").join(words[0]);
    let mut bash = command("bash -c");
    bash.arg(TAB).arg(script).args(words);
    let offered = run(bash.current_dir(packaged("/etc/holdfast")), "");
    assert_eq!(offered.stderr, "");
    let offered = offered.success();
    offered.split_whitespace().map(Into::into).collect()
}

#[test]
fn every_object_and_flag_is_offered() {
    assert_eq!(offers("holdfast "), objects());
    for object in objects() {
        assert_eq!(offers(&format!("holdfast {object} hel")), ["help"]);
    }
    for daemon in DAEMONS {
        let offered = offers(&format!("{daemon} --"));
        for flag in flags_of(daemon) {
            assert!(offered.contains(&flag), "{flag} in {offered:?}");
        }
    }
}

#[test]
fn verbs_keywords_and_values_follow_the_grammar() {
    for (line, expected) in [
        ("holdfast -j", "-json"),
        ("holdfast -j -4 route s", "show summary"),
        ("holdfast route get 203.0.113.1 i", "iif ipproto"),
        ("holdfast route add 203.0.113.0/24 v", "via"),
        ("holdfast nexthop bucket g", "get"),
        ("holdfast nexthop drain via 192.0.2.2 w", "wait"),
        ("holdfast nexthop add id 1 group 2/3 type r", "resilient"),
        ("holdfast -s fpm st", "stats"),
        ("holdfast check k", "kernel"),
        ("holdfast trace dp", "dport"),
        ("holdfast-rib --config r", "rib.conf"),
    ] {
        assert_eq!(offers(line).join(" "), expected, "{line}");
    }
    let interfaces = Netns::new("shell").enter(|| offers("holdfastd --port l"));
    assert_eq!(interfaces, ["lo"]);
}
