//! The man pages format cleanly, and have every flag and object.

use holdfast_tests::{command, run};

use super::{DAEMONS, flags_of, objects, packaged};

fn page(program: &str) -> String {
    let path = packaged(&format!("/usr/share/man/man8/{program}.8.gz"));
    let source = run(command("gzip -dc").arg(path), "").success();
    let formatted = run(&mut command("groff -man -ww -Tascii -P-cbou"), source);
    assert_eq!(formatted.stderr, "", "{program}");
    formatted.success()
}

#[test]
fn the_daemons_pages_have_every_flag() {
    for daemon in DAEMONS {
        let page = page(daemon);
        for flag in flags_of(daemon) {
            assert!(page.contains(&flag), "{flag} in {page}");
        }
    }
}

#[test]
fn the_command_lines_page_has_every_object() {
    let page = page("holdfast");
    for object in objects() {
        let is_usage = |line: &str| line.contains("Usage:") && line.contains(&format!(" {object}"));
        assert!(page.lines().any(is_usage), "{object} in {page}");
    }
}
