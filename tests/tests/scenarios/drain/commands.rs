//! `nexthop drain` and `undrain`.

use holdfast_tests::run;

use super::*;

#[test]
fn a_drain_and_its_wait_outlast_kill_9_and_end_when_the_member_is_empty() {
    let mut lab = busy_lab(SERVICE, "");
    let drain = lab.daemon.cli_json("nexthop drain via 198.18.1.2");
    lab.daemon = lab.daemon.kill().start();
    assert_eq!(
        (&drain["state"], &drain["saved"]),
        (&json!("draining"), &json!(true))
    );
    let learning = drain["learning_buckets"].as_u64().unwrap();
    assert!(learning > 0);
    assert_eq!(
        lab.daemon.cli("nexthop drain"),
        format!("via 198.18.1.2 state draining tables 1 held 0 learning {learning} pins 0 \n")
    );
    let left = format!("after 0.2 s it still has 0 buckets, {learning} more that are learning");
    assert_says(
        &lab.daemon,
        "nexthop drain via 198.18.1.2 wait 0.2",
        1,
        &left,
    );

    let wait = "nexthop drain via 198.18.1.2 dev eth1 wait";
    let wait = Process::spawn("wait", &mut lab.daemon.cli_command(wait));
    wait_for_line(lab.daemon.process(), "drain via 198.18.1.2 dev eth1: begun");
    // A drain is answered once all before it are saved, and so answered too.
    lab.daemon.cli("nexthop drain via 198.18.1.2");
    wait.assert_running();
    lab.daemon = lab.daemon.kill().config("policy.idle-timer = 1").start();
    assert!(wait.wait().success(), "{}", wait.log());
    assert!(
        wait.log().contains("dev eth1 state drained "),
        "{}",
        wait.log()
    );
    wait_for_line(
        lab.daemon.process(),
        "drain via 198.18.1.2: the member is empty",
    );

    assert_eq!(lab.daemon.cli("nexthop undrain via 198.18.1.2"), "");
    lab.daemon = lab.daemon.kill().start();
    assert_eq!(lab.daemon.cli_json("nexthop drain show"), json!([]));
}

#[test]
fn a_mistyped_drain_changes_nothing_and_names_the_cause() {
    let lab = busy_lab(SERVICE, "");
    for (words, code, text) in [
        (
            "drain via 198.18.1.3",
            2,
            "no route goes via 198.18.1.3. To drain it before",
        ),
        (
            "drain via 198.18.1.2 dev eth2",
            2,
            "no route goes via 198.18.1.2 dev eth2",
        ),
        (
            "drain via 198.18.1.2 dev eth9 force",
            1,
            "Cannot find device \"eth9\"",
        ),
        (
            "drain via 198.18.1.2 route 203.0.113.2",
            2,
            "there is no route 203.0.113.2/32",
        ),
        (
            "drain via 198.18.0.2 route 203.0.113.1",
            2,
            "203.0.113.1/32 does not go via 198.18.0.2",
        ),
        (
            "drain via web1",
            1,
            "address is expected rather than \"web1\"",
        ),
        ("drain via 198.18.1.2 via 198.18.2.2", 255, "only once"),
        ("drain via 198.18.1.2 wait -1", 255, "number of seconds"),
        ("drain via 198.18.1.2 wait nan", 255, "number of seconds"),
        ("drain 198.18.1.2", 255, "expected one of: via"),
        ("drain dev eth1", 255, "via GATEWAY"),
        ("undrain", 255, "via GATEWAY"),
        (
            "undrain via 198.18.1.2",
            2,
            "there is no drain via 198.18.1.2",
        ),
        (
            "pin show route 203.0.113.2",
            2,
            "there is no route 203.0.113.2/32",
        ),
    ] {
        assert_says(&lab.daemon, &format!("nexthop {words}"), code, text);
    }
    assert_eq!(lab.daemon.status().handover, Default::default());
}

#[test]
fn a_batch_drains_one_route_and_a_server_to_come_and_the_last_member_stays() {
    let lab = busy_lab(SERVICE, "");
    let other = "203.0.113.2".parse().unwrap();
    let mut messages = ecmp(&lab, SERVICE, 10, &[1, 2, 3]);
    messages.extend(ecmp(&lab, other, 11, &[1, 2]));
    let mut fpm = lab.daemon.fpm();
    fpm.send(&messages);
    let batch = "nexthop drain via 198.18.1.2 route 203.0.113.2
        nexthop drain via 198.18.2.2 route 203.0.113.2 wait
        nexthop drain via 198.18.4.2 force wait
        nexthop drain via fe80::1 dev eth1 route 203.0.113.2 force
        nexthop undrain via fe80::1
        nexthop drain show route 203.0.113.2
        nexthop pin show\n";
    let ended = run(&mut lab.daemon.cli_command("-j -force -batch -"), batch);
    let lines = ended
        .stdout
        .lines()
        .map(|it| serde_json::from_str(it).unwrap());
    let lines: Vec<Value> = lines.collect();
    assert_eq!(lines.len(), 7, "{ended:?}");
    assert_eq!(lines[0]["route"], "203.0.113.2/32");
    let why = lines[1]["error"].as_str().unwrap();
    assert!(why.contains("the last member of 203.0.113.2/32"), "{why}");
    assert_eq!(
        (&lines[2]["state"], &lines[2]["tables"]),
        (&json!("drained"), &json!(0))
    );
    assert_eq!((&lines[3]["dev"], &lines[4]), (&json!("eth1"), &json!([])));
    assert_eq!(array(lines[5].clone()).len(), 2);
    assert_eq!(
        (&lines[5][1]["state"], &lines[6]),
        (&json!("last_member"), &json!([]))
    );

    fpm.send(&ecmp(&lab, SERVICE, 12, &[1, 2, 3, 4]));
    let members = &table_after(&lab.daemon, SERVICE, 0)["members"];
    let states = [0, 1, 3].map(|at| members[at]["member_state"].as_str().unwrap());
    assert_eq!(states, ["active", "active", "drained"]);

    lab.daemon.cli("nexthop drain via 198.18.1.2");
    let narrow = "nexthop undrain via 198.18.1.2 route 203.0.113.2";
    assert_says(
        &lab.daemon,
        narrow,
        0,
        "the wider drain via 198.18.1.2 stays in force",
    );
    assert_says(&lab.daemon, narrow, 2, "can only end as a whole");
}

#[test]
fn a_drain_warns_if_it_has_no_handover_or_cannot_be_saved() {
    let mut lab = busy_lab(SERVICE, "keep-state = false\npolicy.handover = 'off'");
    let drain = "-j nexthop drain via 198.18.1.2";
    assert_says(&lab.daemon, drain, 0, "1 of its tables have no handover");
    let answer = assert_says(
        &lab.daemon,
        drain,
        0,
        "restart of holdfastd: keep-state is false",
    );
    assert!(answer.contains(r#""without_handover":1"#) && answer.contains(r#""saved":false"#));

    let again = lab.daemon.kill().config("");
    std::fs::create_dir(lab.daemon.run_dir().join("holdfastd.state.new")).unwrap();
    lab.daemon = again.start();
    assert_says(
        &lab.daemon,
        &format!("{drain} force"),
        0,
        "cannot save the state in",
    );
    assert_eq!(lab.daemon.status().handover.drains, 1);
}
