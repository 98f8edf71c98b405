//! Who may connect, and whose socket it is.

use std::fs;
use std::os::unix::fs::MetadataExt;

use holdfast_tests::{Frr, HoldfastRib, Netns};
use holdfast_zapi::RouteType;
use nix::unistd::User;

use super::client::{Client, PATH};
use super::metric;

#[test]
fn the_socket_is_frrs_alone_and_is_replaced_only_when_dead() {
    let router = Netns::new("router");
    let file = || router.enter(|| fs::metadata(PATH));
    for flags in ["--no-zapi", "--no-kernel", "-z /run/frr/missing/zserv.api"] {
        let rib = HoldfastRib::builder(&router).flags(flags).start();
        assert_eq!(metric(&rib, "listening"), 0);
        assert!(file().is_err());
        rib.stop();
    }

    let rib = HoldfastRib::builder(&router).start().kill().start();
    let frr = User::from_name("frr").unwrap().unwrap();
    let ours = file().unwrap();
    assert_eq!((ours.uid(), ours.mode() & 0o777), (frr.uid.as_raw(), 0o600));
    assert!(!Client::hello(&router, RouteType::Bgp).settle().is_empty());
    rib.stop();

    let zebra = Frr::builder(&router).start();
    let theirs = file().unwrap().ino();
    for flags in ["", &format!("-z {PATH}")] {
        let rib = HoldfastRib::builder(&router).flags(flags).start();
        assert_eq!(metric(&rib, "listening"), 0);
        super::wait_for_text("another program answers there", || rib.process().log());
        rib.stop();
        assert_eq!(file().unwrap().ino(), theirs);
    }
    zebra.stop();
}
