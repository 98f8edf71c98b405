//! Ports that are added and removed under running workers, which must not allocate for it.

use holdfast_ports::{PortId, Ports};

use crate::lab::{self, HOST, Lab, run};
use crate::router::{Router, options};
use crate::traffic::Flows;

#[test]
fn ports_come_and_go_without_leaking_buffers() {
    let lab = Lab::new([1, 1]);
    for name in ["v2", "v3"] {
        run(&format!(
            "ip link add {name} up type veth peer name peer-{name}"
        ));
    }
    let specs = ["v0", "v1"].map(|spec| spec.parse().unwrap());
    let mut router = Router::on(Ports::open_with_spare(&specs, &options(2), 1).unwrap());
    let flows = Flows::new(&lab, lab::addresses(1, HOST)[0]);
    flows.assert_lossless_and_ordered(1);

    let wait_until_vacant = |name| {
        let has_program = || run(&format!("ip link show {name}")).contains("xdp");
        lab::wait_until_restored(has_program, &false);
    };
    let refusal = router.ports.add(&["v2", "v3"]).unwrap_err().to_string();
    assert!(refusal.contains("restart"), "{refusal}");
    assert_eq!(router.ports.info().len(), 2);
    wait_until_vacant("v2");
    // Together they would leak more buffers than are spare.
    for name in ["v2", "v3"].repeat(4) {
        assert_eq!(router.ports.add(&[name]).unwrap(), [PortId(2)]);
        flows.assert_lossless_and_ordered(2);
        router.ports.remove(PortId(2)).unwrap();
        wait_until_vacant(name);
    }
    flows.assert_lossless_and_ordered(8);
}
