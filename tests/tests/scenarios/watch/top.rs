//! `top` in a real terminal.

use std::path::PathBuf;

use holdfast_tests::{Process, command, run, wait_for};

use super::*;

struct Terminal {
    socket: PathBuf,
    _server: Process,
}

impl Terminal {
    fn open(lab: &Lab) -> Self {
        let socket = lab.daemon.run_dir().join("tmux");
        let server = Process::spawn("tmux", command("tmux -u -D -f /dev/null -S").arg(&socket));
        wait_until("tmux listens", || socket.exists());
        let terminal = Self {
            socket,
            _server: server,
        };
        terminal.tmux(&["new-session", "-d", "-x", "160", "-y", "50", "sh"]);
        terminal
    }

    fn tmux(&self, words: &[&str]) -> String {
        run(command("tmux -u -S").arg(&self.socket).args(words), "").success()
    }

    #[track_caller]
    fn wait_for(&self, texts: &[&str], mut meanwhile: impl FnMut()) -> String {
        wait_for(&format!("the screen has {texts:?}"), || {
            meanwhile();
            let screen = self.tmux(&["capture-pane", "-p"]);
            match texts.iter().all(|text| screen.contains(text)) {
                true => Ok(screen),
                false => Err(screen),
            }
        })
    }
}

#[test]
fn it_shows_traffic_and_buckets_at_any_size_and_outlasts_the_daemon() {
    let lab = lab(Ports::Xdp);
    let terminal = Terminal::open(&lab);
    let top = format!(
        "{:?}; echo status $?",
        lab.daemon.cli_command("top interval 0.2")
    );
    terminal.tmux(&["send-keys", &top, "Enter"]);
    let idle = terminal.wait_for(
        &["203.0.113.1/32", "198.18.2.2 256/256", "aaaa", "bbbb"],
        || {},
    );
    let cells = idle
        .lines()
        .filter(|line| line.chars().all(|it| "ab".contains(it)));
    assert_eq!(cells.map(str::len).sum::<usize>(), 512, "{idle}");

    let injector = Injector::new(&lab, &lab.hosts[0]);
    let traffic = || {
        let to = |port| if port % 50 == 0 { BLACKHOLED } else { SERVICE };
        injector.send_all((0..1500).map(|port| datagram(&lab, to(port), port)));
    };
    terminal.wait_for(
        &["AAAA", "BBBB", "blackhole", "eth2", "FPM no peer"],
        traffic,
    );
    assert!(
        terminal
            .tmux(&["capture-pane", "-pe"])
            .contains("\x1b[38;5;")
    );

    for (width, height, texts) in [
        ("1", "1", &["h"][..]),
        ("40", "10", &["holdfastd", "AAAA", "BBBB", "q quit"]),
        ("80", "24", &["eth2", "blackhole", "BBBB", "idle"]),
    ] {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
        terminal.wait_for(texts, || {});
    }
    lab.daemon.cli("nexthop drain via 198.18.1.2");
    terminal.tmux(&["resize-window", "-x", "160", "-y", "50"]);
    let texts = [
        "drains 1  pins ",
        " learning, ",
        "198.18.1.2 0/0",
        " draining ",
    ];
    assert!(!terminal.wait_for(&texts, traffic).contains("AAAA"));
    terminal.tmux(&["send-keys", "p"]);
    terminal.wait_for(&["previous members", "AAAA"], || {});

    let again = lab.daemon.kill();
    terminal.wait_for(&["cannot reach holdfastd"], || {});
    let _daemon = again.start();
    terminal.wait_for(&["holdfastd 0 pps"], || {});
    terminal.tmux(&["send-keys", "Down", "b", "q"]);
    assert!(!terminal.wait_for(&["status 0"], || {}).contains("BBBB"));
}
