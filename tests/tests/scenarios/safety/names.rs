//! Names from outside stay text in logs, in labels and on the terminal.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::{ffi::OsStrExt, net::UnixStream};

use holdfast_tests::{HoldfastRib, Holdfastd, Netns, Veth, command, run, wait_until};

/// It clears the screen in two ways, and has a quote and a backslash.
const NAME: &str = "a\x1b[2J\u{9b}2J\"\\b";
const AS_TEXT: &str = r#"a\u001b[2J\u009b2J"\b"#;

#[track_caller]
fn assert_is_text_with(text: &str, wanted: &str) {
    assert!(
        !text.contains(|it: char| it.is_control() && !"\n\t".contains(it)),
        "{text:?}"
    );
    assert!(text.contains(wanted), "no {wanted} in {text}");
}

#[test]
fn a_port_with_control_characters_in_its_name() {
    let (router, host) = (Netns::new("router"), Netns::new("host"));
    Veth::new(&router, "eth0", &host, "eth0").create();
    router.ip("link set eth0 down");
    router
        .run(command("ip link set eth0 name").args([NAME, "up"]), "")
        .success();
    let daemon = Holdfastd::builder().netns(&router).port(NAME).start();
    let rib = HoldfastRib::builder(&router).feeding(&daemon).start();
    let interface = format!("interface {NAME}");
    let lines = ["-c", &interface, "-c", "description bell\x07"];
    run(rib.cli_command("rib").args(lines), "").success();

    assert_is_text_with(
        &daemon.process().log(),
        &format!(" INFO port {AS_TEXT}: xdp"),
    );
    assert_is_text_with(&daemon.cli("link show"), AS_TEXT);
    assert_is_text_with(&rib.cli("rib show interface"), AS_TEXT);
    assert_is_text_with(&rib.cli("rib show running-config"), r"bell\u0007");
    assert_is_text_with(&daemon.cli("-j link show"), "ifname");
    assert_eq!(daemon.cli_json("link show")[0]["ifname"], NAME);
    assert!(rib.json("show interface").get(NAME).is_some());

    let metrics = daemon.metrics();
    assert_is_text_with(&metrics, r#"port="a\\u001b[2J\\u009b2J\"\\b""#);
    run(&mut command("promtool check metrics"), &metrics).success();

    let unknown = run(daemon.cli_command("route show dev").arg("x\x1bc\ny"), "");
    assert_is_text_with(&unknown.stderr, r"x\u001bc\u000ay");
}

#[test]
fn an_interface_whose_names_are_not_utf8_is_followed() {
    let router = Netns::new("router");
    let daemon = Holdfastd::builder().netns(&router).start();
    let rib = HoldfastRib::builder(&router).feeding(&daemon).start();
    let commands = b"link add odd\xff type veth peer name other
        link set odd\xff alias caf\xe9 up
        link property add dev odd\xff altname alt\xfe
        link set other up
        address add 192.0.2.1/24 dev odd\xff\n";
    router.run(&mut command("ip -batch -"), commands).success();
    wait_until("both daemons have its subnet", || {
        [daemon.cli("route show"), rib.cli("rib show ip route")]
            .iter()
            .all(|it| it.contains(r"odd\xff"))
    });
    let given = run(
        daemon
            .cli_command("route show dev")
            .arg(OsStr::from_bytes(b"\x1b\xff")),
        "",
    );
    assert_is_text_with(&given.stderr, "it is not UTF-8");
}

#[test]
fn bad_configuration_and_bad_requests() {
    let router = Netns::new("router");
    let bad = Holdfastd::builder()
        .netns(&router)
        .config(r#""k\u001bc" = 1"#);
    assert_is_text_with(&bad.run_to_end().stderr, "1bc");

    let mut rib = HoldfastRib::builder(&router).start();
    rib.reload("ip route \x1bc\x07 nowhere");
    wait_until("the reload is refused", || {
        rib.process().log().contains("unchanged")
    });
    assert_is_text_with(&rib.process().log(), "frr.conf:1");

    let mut stream = UnixStream::connect(rib.run_dir().join("holdfast-rib.sock")).unwrap();
    stream
        .write_all(b"\"\\u001bc\\n\"\n\"\xff\x1b\"\n")
        .unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut answers = String::new();
    stream.read_to_string(&mut answers).unwrap();
    assert_is_text_with(&answers, "bad request");
    assert_eq!(answers.lines().count(), 2, "{answers}");
}
