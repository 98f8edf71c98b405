//! A dataplane's replies show on the routes.

use holdfast_tests::wait_for;

use super::*;

const RTM_F_OFFLOAD: u32 = 0x4000;
const RTM_F_OFFLOAD_FAILED: u32 = 0x2000_0000;
/// In a netlink message that holds a route.
const RTM_FLAGS: std::ops::Range<usize> = 24..28;

#[test]
fn success_and_failure_are_told_apart() {
    let mut router = Tapped::start("");
    read_copy(&mut router.feed);
    for (prefix, flag, offloaded) in [
        ("203.0.113.0/25", RTM_F_OFFLOAD, true),
        ("203.0.113.128/25", RTM_F_OFFLOAD_FAILED, false),
    ] {
        let rib = &router.rib;
        rib.configure(&format!("ip route {prefix} 198.18.1.2"));
        let shown = || rib.json(&format!("show ip route {prefix}"))[prefix][0].clone();
        let mut echo = read_until_route(&mut router.feed, prefix).pop().unwrap();
        assert_eq!(shown()["selected"], true);
        assert!(shown()["offloaded"].is_null());

        echo.payload[RTM_FLAGS].copy_from_slice(&flag.to_ne_bytes());
        router.feed.reply(&echo.payload);
        wait_for("the reply shows", || {
            let route = shown();
            let marked = route["offloaded"] == offloaded;
            marked.then_some(()).ok_or(route.to_string())
        });
    }
}
